//! The private Postgres.

use std::fs;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};

use futures_util::future::join_all;
use rustix::process::{Pid, Signal, kill_process};

use crate::support::{World, eventually, ledger};

fn pid_file(world: &World) -> PathBuf {
    world
        .data_dir
        .join("postgres/server/cluster/postmaster.pid")
}

fn postmaster(world: &World) -> Option<i32> {
    fs::read_to_string(pid_file(world))
        .ok()?
        .lines()
        .next()?
        .parse()
        .ok()
}

fn parent_of(pid: i32) -> i32 {
    let status = fs::read_to_string(format!("/proc/{pid}/status")).unwrap();
    status
        .lines()
        .find_map(|line| line.strip_prefix("PPid:"))
        .unwrap()
        .trim()
        .parse()
        .unwrap()
}

#[tokio::test(flavor = "multi_thread")]
async fn commands_share_it_from_the_first_start_and_the_last_stops_it() {
    let world = World::with_data_dir(&format!("closed home/{}/données", "long".repeat(50)));
    fs::set_permissions(world.path("closed home"), fs::Permissions::from_mode(0o700)).unwrap();

    let adding = join_all((0..4).map(|_| world.install_locally(&[])));
    let (mut server, _, runs) = tokio::join!(world.serve(0), adding, world.runs());

    assert!(runs.is_empty());
    assert_eq!(world.database().count("installations").await, 4);
    assert_eq!(server.terminate().await, Some(0));
    assert_eq!(postmaster(&world), None);
}

#[tokio::test(flavor = "multi_thread")]
async fn it_outlives_its_starter_but_not_a_killed_last_user() {
    let world = World::private();
    let (mut first, mut second) = (world.serve(0).await, world.serve(0).await);
    let started = postmaster(&world).unwrap();

    first.kill();
    assert_eq!(second.get("/readyz").await.0, 200);
    assert_eq!(postmaster(&world), Some(started));
    second.kill();

    eventually("Postgres stops", async || {
        postmaster(&world).is_none().then_some(())
    })
    .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_running_server_starts_it_again_with_nothing_lost() {
    let world = World::private();
    let server = world.serve(0).await;
    let installation = world.install_locally(&[]).await;

    for (issue, victim) in [
        (1, std::convert::identity as fn(i32) -> i32),
        (2, parent_of),
    ] {
        server.deliver(&installation, &ledger::message(issue)).await;
        let old = postmaster(&world).unwrap();
        kill_process(Pid::from_raw(victim(old)).unwrap(), Signal::KILL).unwrap();
        eventually("Postgres is new", async || {
            postmaster(&world).filter(|new| *new != old)
        })
        .await;
        eventually("the server is ready", async || {
            (server.get("/readyz").await.0 == 200).then_some(())
        })
        .await;
    }

    assert_eq!(world.runs().await.len(), 2);
}

#[tokio::test(flavor = "multi_thread")]
async fn other_users_of_the_machine_cannot_reach_it() {
    let world = World::private();
    let _server = world.serve(0).await;

    let addresses = world
        .database()
        .column("SELECT current_setting('listen_addresses')")
        .await;
    assert_eq!(addresses, [""]);
    let mode = |path: &str| fs::metadata(world.data_dir.join(path)).unwrap().mode() & 0o777;
    assert_eq!(
        [
            "postgres",
            "postgres/server",
            "postgres/server/.s.PGSQL.5432"
        ]
        .map(mode),
        [0o700; 3]
    );
    let process = format!("/proc/{}/status", postmaster(&world).unwrap());
    assert!(
        !fs::read_to_string(Path::new(&process))
            .unwrap()
            .contains("Uid:\t0\t")
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_damaged_cluster_is_reported_with_its_log() {
    let world = World::private();
    world.runs().await;
    fs::write(
        world
            .data_dir
            .join("postgres/server/cluster/postgresql.conf"),
        "no_such_setting = 1",
    )
    .unwrap();

    world
        .run(&["runs"])
        .await
        .assert_failure(3, "no_such_setting");
}
