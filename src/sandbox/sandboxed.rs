//! Each restriction, tried from inside a real container.

use std::collections::{BTreeMap, HashMap};
use std::time::Duration;

use bollard::models::{ContainerInspectResponse, HostConfig, MountPoint};
use futures_util::future::try_join_all;

use super::cleanup::{Container, DEADLINE_LABEL, OWNER_LABEL};
use super::error::if_found;
use super::volume::marker_name;
use super::*;
use crate::python::environment::testing::{Prepared, settings};

/// Prints the error's name for each action, or `allowed`.
const ATTEMPT: &str = "
import errno, os, socket
def attempt(*actions):
    for action in actions:
        try: action(); print('allowed')
        except OSError as error: print(errno.errorcode[error.errno])
";
const FOR_EVER: &str = "import time; print('started'); time.sleep(1000)";

async fn prepared() -> Prepared {
    Prepared::new(&[("app.py", "")]).await
}

async fn exists(sandbox: &Sandbox, container: &str) -> bool {
    if_found(sandbox.docker().inspect_container(container, None).await)
        .unwrap()
        .is_some()
}

fn fresh_files() -> BTreeMap<String, bytes::Bytes> {
    BTreeMap::from([("deep/name".to_owned(), unique_name("content").into())])
}

async fn read_volume(prepared: &Prepared, volume: Volume) -> Result<Exit, SandboxError> {
    let mut job = prepared.script("print(open('/data/deep/name').read(), end='')");
    job.mounts.push((volume, "/data".into()));
    prepared.sandbox.run(&job).await
}

#[tokio::test]
async fn there_is_no_network_but_a_loopback_of_its_own() {
    let ours = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let port = ours.local_addr().unwrap().port();
    let script = format!(
        "{ATTEMPT}
print([name for _, name in socket.if_nameindex() if int(open(f'/sys/class/net/{{name}}/flags').read(), 16) & 1])
print(len(open('/proc/net/route').readlines()[1:]), 'routes')
attempt(lambda: socket.create_connection(('127.0.0.1', {port})))"
    );
    assert_eq!(
        prepared().await.output(&script).await,
        "['lo']\n0 routes\nECONNREFUSED"
    );
}

#[tokio::test]
async fn it_runs_as_nobody_with_no_capabilities_and_no_way_to_gain_any() {
    let script = format!(
        "{ATTEMPT}
status = dict(line.split(':\\t', 1) for line in open('/proc/self/status').read().splitlines() if ':\\t' in line)
print(os.getuid(), os.getgid(), int(status['CapEff'], 16), int(status['CapBnd'], 16), status['NoNewPrivs'], status['Seccomp'])
print([name for name in os.listdir('/proc') if name.isdigit()])
attempt(lambda: os.setuid(0))"
    );
    assert_eq!(
        prepared().await.output(&script).await,
        "65534 65534 0 0 1 2\n['1']\nEPERM"
    );
}

#[tokio::test]
async fn only_the_folders_in_memory_can_be_written() {
    let script = format!(
        "{ATTEMPT}
folders = ['/', '/repo', os.path.dirname(os.__file__), __import__('sys').prefix, '/tmp']
attempt(*[lambda folder=folder: open(folder + '/new', 'w') for folder in folders])"
    );
    assert_eq!(
        prepared().await.output(&script).await,
        "EROFS\nEROFS\nEROFS\nEROFS\nallowed"
    );
}

#[tokio::test]
async fn it_sees_none_of_our_variables() {
    let names = prepared()
        .await
        .output("import os; print(*sorted(os.environ))")
        .await;
    assert_eq!(
        names,
        "HOME HOSTNAME LANG LD_LIBRARY_PATH PATH PYTHONDONTWRITEBYTECODE PYTHONPATH SSL_CERT_FILE TZ"
    );
}

#[tokio::test]
async fn memory_is_limited_and_can_be_raised_up_to_the_ceiling() {
    let prepared = prepared().await;
    let job = prepared.script("held = b'x' * (200 << 20)");
    let with = |memory_mb| Job {
        memory_mb,
        ..job.clone()
    };

    assert_eq!(
        prepared.sandbox.run(&job).await.unwrap().ending,
        Ending::OutOfMemory
    );
    assert!(prepared.sandbox.run(&with(400)).await.unwrap().succeeded());
    let too_much = prepared
        .sandbox
        .run(&with(prepared.sandbox.memory_ceiling_mb() + 1))
        .await;
    assert!(matches!(too_much, Err(SandboxError::OverCeiling { .. })));
}

#[tokio::test]
async fn processes_are_limited() {
    let script = "
import os
for count in range(1, 400):
    try: os.fork() or os._exit(0)
    except BlockingIOError: break
print(count)";
    let count: u64 = prepared().await.output(script).await.parse().unwrap();
    assert!((200..=256).contains(&count), "{count}");
}

#[tokio::test]
async fn a_job_that_never_ends_is_killed_and_removed() {
    let prepared = prepared().await;
    let job = Job {
        timeout: Duration::from_secs(1),
        ..prepared.script(FOR_EVER)
    };
    let mut process = prepared.sandbox.start(&job).await.unwrap();
    let name = process.container.name.clone();

    // It reads nothing, so this returns only because the time runs out.
    process.send(&vec![0; 16 << 20]).await.unwrap();

    assert_eq!(process.finish().await.unwrap().ending, Ending::TimedOut);
    assert!(!exists(&prepared.sandbox, &name).await);
}

#[tokio::test]
async fn output_is_limited() {
    let exit = prepared()
        .await
        .run("for _ in range(100): print('x' * (1 << 20))")
        .await;
    assert_eq!(exit.ending, Ending::TooMuchOutput);
    assert!(exit.stdout.len() <= restrictions::OUTPUT_LIMIT_BYTES);
}

#[tokio::test]
async fn lines_go_in_and_out_until_the_input_closes() {
    let prepared = prepared().await;
    let echo = "import sys\nfor line in sys.stdin: print(line.strip().upper())\nprint('bye')\nsys.exit('failed')";
    let mut process = prepared
        .sandbox
        .start(&prepared.script(echo))
        .await
        .unwrap();
    let (name, conditions) = (process.container.name.clone(), process.conditions().clone());

    for line in ["é".to_owned(), "a".repeat(300_000)] {
        process.send(format!("{line}\n").as_bytes()).await.unwrap();
        assert_eq!(
            process.read_line().await.unwrap(),
            Some(line.to_uppercase())
        );
    }
    let exit = process.finish().await.unwrap();

    assert_eq!(
        (exit.code, exit.ending, &*exit.stdout, &*exit.stderr),
        (1, Ending::Exited, "bye\n", "failed\n")
    );
    assert_eq!(
        (
            &*conditions.network,
            conditions.memory_mb,
            conditions.swap_mb
        ),
        ("none", 128, 0)
    );
    assert!(!exists(&prepared.sandbox, &name).await);
}

#[tokio::test]
async fn a_container_is_removed_when_it_is_stopped_or_dropped() {
    let prepared = prepared().await;
    let job = prepared.script(FOR_EVER);
    let (mut stopped, dropped) =
        tokio::try_join!(prepared.sandbox.start(&job), prepared.sandbox.start(&job)).unwrap();
    let names = [
        stopped.container.name.clone(),
        dropped.container.name.clone(),
    ];
    assert_eq!(
        stopped.read_line().await.unwrap().as_deref(),
        Some("started")
    );

    drop(dropped);
    let exit = stopped.stop().await.unwrap();

    assert_eq!((exit.code, exit.ending), (137, Ending::Exited));
    assert!(
        !exists(&prepared.sandbox, &names[0]).await && !exists(&prepared.sandbox, &names[1]).await
    );
}

#[tokio::test]
async fn a_container_is_removed_even_while_it_floods_its_output() {
    let prepared = prepared().await;
    let mut process = prepared
        .sandbox
        .start(&prepared.script("while True: print('x' * 10000)"))
        .await
        .unwrap();
    let name = process.container.name.clone();
    process.read_line().await.unwrap();

    drop(process);

    assert!(!exists(&prepared.sandbox, &name).await);
}

#[tokio::test]
async fn the_next_process_sweeps_what_a_killed_one_left_and_nothing_else() {
    let prepared = prepared().await;
    let sandbox = &prepared.sandbox;
    let mut ended = std::process::Command::new("true").spawn().unwrap();
    ended.wait().unwrap();
    let ours = cleanup::container_labels(Duration::from_secs(600));
    let killed_owner = format!(
        "{}/{}",
        ours[OWNER_LABEL].rsplit_once('/').unwrap().0,
        ended.id()
    );
    let with = |label: &str, value: &str| {
        ours.clone()
            .into_iter()
            .chain([(label.into(), value.into())])
            .collect()
    };
    let cases: [(HashMap<_, _>, bool); 4] = [
        (with(OWNER_LABEL, &killed_owner), false),
        (with(DEADLINE_LABEL, "1"), false),
        (
            with(OWNER_LABEL, &format!("another-machine/{}", ended.id())),
            true,
        ),
        (ours.clone(), true),
    ];
    let mut containers = Vec::new();
    for (labels, stays) in cases {
        let mut request = restrictions::request(&prepared.script(FOR_EVER), None);
        request.labels = Some(labels);
        containers.push((Container::create(sandbox, request).await.unwrap(), stays));
    }

    Sandbox::connect(&settings()).await.unwrap();

    for (container, stays) in containers {
        // Another test's sweep may have begun the removal.
        let state = if_found(
            sandbox
                .docker()
                .inspect_container(&container.name, None)
                .await,
        )
        .unwrap();
        let status = state
            .and_then(|container| container.state?.status)
            .map(|status| status.to_string());
        assert_eq!(status.as_deref() == Some("created"), stays);
    }
}

#[tokio::test]
async fn a_restriction_that_the_engine_drops_is_an_error() {
    let prepared = prepared().await;
    let job = prepared.script("");
    let container = Container::create(&prepared.sandbox, restrictions::request(&job, None))
        .await
        .unwrap();
    let inspected = prepared
        .sandbox
        .docker()
        .inspect_container(&container.name, None)
        .await
        .unwrap();
    let complaint = |inspected: ContainerInspectResponse| {
        restrictions::verify(&job, None, inspected)
            .unwrap_err()
            .to_string()
    };
    type Change = fn(&mut HostConfig);
    let drops: [(Change, &str); 7] = [
        (|host| host.memory = Some(0), "memory is not limited"),
        (|host| host.memory_swap = Some(-1), "swap is not limited"),
        (|host| host.pids_limit = None, "processes are not limited"),
        (
            |host| host.network_mode = Some("bridge".into()),
            "has a network",
        ),
        (|host| host.readonly_rootfs = None, "root is writable"),
        (|host| host.cap_drop = None, "capabilities are kept"),
        (|host| host.security_opt = None, "new privileges"),
    ];
    for (change, words) in drops {
        let mut changed = inspected.clone();
        change(changed.host_config.as_mut().unwrap());
        assert!(complaint(changed).contains(words), "{words}");
    }
    let disk = MountPoint {
        destination: Some("/data".into()),
        rw: Some(true),
        ..Default::default()
    };
    assert!(
        complaint(ContainerInspectResponse {
            mounts: Some(vec![disk]),
            ..inspected
        })
        .contains("`/data` is writable")
    );
}

#[tokio::test]
async fn without_docker_the_error_names_the_socket_and_the_remedy() {
    let folder = tempfile::tempdir().unwrap();
    let mut settings = settings();
    settings.docker_host = Some(format!("unix://{}/none.sock", folder.path().display()));

    let error = Sandbox::connect(&settings).await.unwrap_err();

    assert!(
        error.to_string().contains("none.sock") && error.hint().unwrap().contains("DOCKER_HOST")
    );
}

#[tokio::test]
async fn those_who_fill_a_volume_at_once_all_get_the_same_one() {
    let (prepared, files) = (prepared().await, fresh_files());

    let volumes = try_join_all((0..3).map(|_| prepared.sandbox.volume(files.clone())))
        .await
        .unwrap();

    assert!(volumes.iter().all(|volume| *volume == volumes[0]));
    assert_eq!(
        read_volume(&prepared, volumes[0].clone())
            .await
            .unwrap()
            .stdout,
        files["deep/name"]
    );
}

#[tokio::test]
async fn a_pruned_volume_is_never_mounted_empty_and_is_rebuilt() {
    let (prepared, files) = (prepared().await, fresh_files());
    let pruned = prepared.sandbox.volume(files.clone()).await.unwrap();
    prepared.sandbox.discard(&pruned.name).await;

    assert!(matches!(
        read_volume(&prepared, pruned.clone()).await,
        Err(SandboxError::Pruned(_))
    ));
    let rebuilt = prepared.sandbox.volume(files.clone()).await.unwrap();
    assert_eq!(
        read_volume(&prepared, rebuilt).await.unwrap().stdout,
        files["deep/name"]
    );
    prepared.sandbox.discard(&pruned.name).await;
}

#[tokio::test]
async fn a_half_filled_volume_is_never_found() {
    let (prepared, key) = (prepared().await, unique_name("key"));
    let job = prepared.script("open('/data/half', 'w'); raise SystemExit('interrupted')");

    let filled = prepared
        .sandbox
        .fill_volume(&key, Archive::writable().unwrap(), Some((&job, "/data")))
        .await;

    assert!(filled.unwrap_err().to_string().ends_with("interrupted"));
    assert_eq!(prepared.sandbox.find_volume(&key).await.unwrap(), None);
    let all = prepared
        .sandbox
        .docker()
        .list_volumes(None::<bollard::query_parameters::ListVolumesOptions>)
        .await;
    assert!(
        !all.unwrap()
            .volumes
            .unwrap()
            .iter()
            .any(|volume| volume.name.starts_with(&marker_name(&key)))
    );
}

#[tokio::test]
async fn the_operators_runtime_is_asked_for_and_none_other_will_do() {
    let under = async |runtime: &str| {
        let mut settings = settings();
        settings.container_runtime = Some(runtime.into());
        Sandbox::connect(&settings)
            .await
            .unwrap()
            .check_restrictions(128)
            .await
    };

    assert_eq!(under("runc").await.unwrap().runtime, "runc");
    let error = under("unregistered").await.unwrap_err();
    assert!(
        error
            .hint()
            .is_some_and(|hint| hint.contains("CRASHCASE_CONTAINER_RUNTIME")),
        "{error:?}"
    );
}

#[tokio::test]
async fn an_image_is_pruned_only_once_it_is_old() {
    let (sandbox, name) = (
        Sandbox::connect(&settings()).await.unwrap(),
        unique_name("crashcase-test"),
    );
    let (mut files, tag) = (Archive::new().unwrap(), format!("{name}:1"));
    files.file("name", name.as_bytes(), false).unwrap();
    sandbox.assemble(&tag, files, &[]).await.unwrap();

    sandbox.prune(&name, Duration::from_secs(3600)).await;
    assert!(sandbox.image(&tag).await.unwrap().is_some());
    sandbox.prune(&name, Duration::ZERO).await;
    assert_eq!(sandbox.image(&tag).await.unwrap(), None);
}
