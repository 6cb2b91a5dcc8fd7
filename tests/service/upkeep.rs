//! What an operator does over the years: rotating the key, letting data expire, deleting, and watching a worker.

use std::fs::{self, File};
use std::time::{Duration, SystemTime};

use serde_json::Value;

use crate::support::{Finished, Team, World, ledger};

#[tokio::test(flavor = "multi_thread")]
async fn after_a_rotation_the_old_key_opens_nothing_and_nothing_is_lost() {
    let world = World::new();
    let server = world.serve(0).await;
    let installation = world.install_locally(&[]).await;
    let mut runs = Vec::new();
    for issue in 1..=25 {
        runs.push(server.deliver(&installation, &ledger::message(issue)).await);
    }
    let (old, old_public) = (
        fs::read_to_string(world.data_dir.join("master.key")).unwrap(),
        world.run(&["key", "public"]).await.success(),
    );
    let with_new_key = |arguments: &[&str]| {
        let mut command = world.command(arguments);
        command.env("CRASHCASE_MASTER_KEY", format!("{}=", "A".repeat(43)));
        command
    };
    world
        .run(&["key", "rotate"])
        .await
        .assert_failure(2, "CRASHCASE_PREVIOUS_MASTER_KEY is not set");

    let rotated =
        Finished::of(with_new_key(&["key", "rotate"]).env("CRASHCASE_PREVIOUS_MASTER_KEY", &old))
            .await;

    assert!(
        rotated.stderr.starts_with("Encrypted 26 values anew."),
        "{rotated:?}"
    );
    assert_eq!(rotated.success(), old_public);
    world
        .run(&["serve"])
        .await
        .assert_failure(2, "another master key");
    let renewed = world.start_server(&mut with_new_key(&["serve"])).await;
    runs.push(renewed.deliver(&installation, &ledger::message(26)).await);
    for run in [&runs[0], &runs[24], &runs[25]] {
        assert_eq!(
            world.ends_as(run, "refused").await["reason"]["code"],
            "no_stack_trace"
        );
    }
    assert!(
        Finished::of(&mut with_new_key(&["key", "public", "--all"]))
            .await
            .success()
            .ends_with(&old_public)
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn old_events_and_copies_expire_and_a_deleted_installation_leaves_only_its_trail() {
    let team = Team::new("").await;
    let Team {
        world,
        server,
        installation,
        ..
    } = &team;
    let database = world.database();
    let mut worker = world.worker();
    for issue in 1..=2 {
        world
            .ends_as(
                &server.deliver(installation, &ledger::message(issue)).await,
                "refused",
            )
            .await;
    }
    worker.kill();
    let paths = || {
        Vec::from_iter(
            fs::read_dir(world.data_dir.join("repositories"))
                .unwrap()
                .map(|it| it.unwrap().path()),
        )
    };
    let copies = || paths().iter().filter(|path| path.is_dir()).count();
    let clear_out = async || {
        let mut worker = world.spawn(
            world
                .command(&["worker"])
                .env("CRASHCASE_LOG", "crashcase=debug"),
        );
        worker.logs("cleared out what has expired").await;
        worker
    };

    database
        .execute(
            "UPDATE runs SET finished_at = now() - make_interval(days => 27 + 2 * issue::integer)",
        )
        .await;
    clear_out().await;
    assert_eq!(
        database
            .column("SELECT issue FROM runs JOIN events ON run_id = id")
            .await,
        ["1"]
    );
    assert_eq!((copies(), database.count("run_files").await), (1, 8));

    let lock = paths().into_iter().find(|path| path.is_file()).unwrap();
    File::open(lock)
        .unwrap()
        .set_modified(SystemTime::now() - Duration::from_secs(31 * 24 * 3600))
        .unwrap();
    let worker = clear_out().await;
    assert_eq!(copies(), 0);
    world
        .ends_as(
            &server.deliver(installation, &ledger::message(3)).await,
            "refused",
        )
        .await;
    drop(worker);

    let other = world.install_locally(&[]).await;
    world
        .invite(
            "viewer@example.com",
            &format!("--role viewer --installations {installation},{other}"),
        )
        .await;
    world
        .run(&["installation", "delete", installation])
        .await
        .assert_failure(2, "--yes");
    world
        .run(&["installation", "delete", installation, "--yes"])
        .await
        .success();
    clear_out().await;
    world
        .run(&["audit", "verify", installation])
        .await
        .success();
    database
        .execute("DROP TABLE trails, trail_entries, trail_checkpoints")
        .await;
    let left = database.dump().await;
    assert!(
        !left.contains(installation) && left.contains(&other),
        "{left}"
    );
    assert_eq!(
        copies() + database.count("run_files").await + database.count("events").await,
        0
    );
    assert_eq!(
        server
            .post_signed(
                installation,
                "event_alert",
                ledger::message(4).to_string().as_bytes()
            )
            .await
            .0,
        404
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_worker_has_probes_metrics_and_json_logs_of_its_own() {
    let world = World::new();
    let server = world.serve(0).await;
    let run = server
        .deliver(&world.install_locally(&[]).await, &ledger::message(1))
        .await;
    let mut command = world.command(&["worker"]);
    let mut worker = world.spawn(
        command
            .env("CRASHCASE_WORKER_LISTEN", "127.0.0.1:0")
            .env("CRASHCASE_LOG_FORMAT", "json"),
    );
    let origin = worker
        .logs("listening on ")
        .await
        .split('"')
        .next()
        .unwrap()
        .to_owned();
    worker.logs("refused the crash").await;
    let client = reqwest::Client::builder().no_proxy().build().unwrap();
    let get = async |path: &str| client.get(format!("{origin}{path}")).send().await.unwrap();

    assert_eq!(
        (
            get("/readyz").await.status().as_u16(),
            get("/sign-in").await.status().as_u16()
        ),
        (200, 404)
    );
    assert!(
        get("/metrics")
            .await
            .text()
            .await
            .unwrap()
            .contains("crashcase_database_up 1")
    );
    assert_eq!(worker.terminate().await, Some(0));
    let lines: Vec<Value> = worker
        .log()
        .lines()
        .map(|line| serde_json::from_str(line).unwrap())
        .collect();
    assert!(
        lines
            .iter()
            .any(|line| line["span"]["run"] == run && line["fields"]["code"] == "no_stack_trace")
    );
}
