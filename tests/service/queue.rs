//! How workers take, put off and end runs.

use std::fs;

use serde_json::Value;

use crate::support::{Finished, Proxy, World, eventually, ledger};

#[tokio::test(flavor = "multi_thread")]
async fn without_docker_only_a_server_with_no_workers_starts() {
    let world = World::new();
    let nowhere = format!("unix://{}", world.path("no-docker.sock").display());

    for command in ["worker", "serve"] {
        let finished = Finished::of(world.command(&[command]).env("DOCKER_HOST", &nowhere)).await;
        finished.assert_failure(3, "could not reach Docker");
    }
    let mut serve = world.command(&["serve"]);
    let server = world
        .start_server(
            serve
                .env("DOCKER_HOST", &nowhere)
                .env("CRASHCASE_WORKERS", "0"),
        )
        .await;
    server
        .deliver(&world.install_locally(&[]).await, &ledger::crash(1))
        .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_refusal_is_stored_and_sealed_with_the_key_of_every_machine() {
    let (world, other_machine) = (World::new(), World::new());
    let server = world.serve(0).await;
    let id = server
        .deliver(&world.install_locally(&[]).await, &ledger::message(1))
        .await;
    world
        .run(&["runs", "export", &id, "--out", "out"])
        .await
        .assert_failure(2, "has no verdict");

    let proxy = Proxy::to(world.database()).await;
    let master_key = fs::read_to_string(world.data_dir.join("master.key")).unwrap();
    let mut worker = other_machine.command(&["worker"]);
    let _worker = other_machine.spawn(
        worker
            .env("DATABASE_URL", &proxy.url)
            .env("CRASHCASE_MASTER_KEY", master_key),
    );
    let run = world.ends_as(&id, "refused").await;

    assert_eq!(run["reason"]["code"], "no_stack_trace");
    assert!(run["branch"].is_null() && run["pull_request_url"].is_null());
    let out = world.export(&id).await;
    let verdict: Value =
        serde_json::from_slice(&fs::read(out.join("verdict.json")).unwrap()).unwrap();
    assert_eq!(verdict["reason"], run["reason"]);
    assert!(!out.join("test.patch").exists());
    fs::write(
        world.path("key.pem"),
        world.run(&["key", "public"]).await.success(),
    )
    .unwrap();
    world
        .run(&["verify", &format!("{id}/evidence.json"), "--key", "key.pem"])
        .await
        .success();
    let table = world.run(&["runs"]).await.success();
    assert!(
        [&id, "refused", run["reason"]["next_step"].as_str().unwrap()]
            .iter()
            .all(|text| table.contains(text))
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn runs_past_the_daily_cap_wait_for_the_next_day() {
    let world = World::new();
    let server = world.serve(0).await;
    let (capped, other) = (
        world.install_locally(&["--daily-cap", "2"]).await,
        world.install_locally(&[]).await,
    );
    let mut ids = Vec::new();
    for issue in 1..=5 {
        ids.push(server.deliver(&capped, &ledger::foreign_crash(issue)).await);
    }

    let _workers = world.spawn(world.command(&["worker"]).env("CRASHCASE_WORKERS", "6"));
    for started in [2, 4] {
        for (index, id) in ids.iter().enumerate() {
            match index < started {
                true => world.ends_as(id, "refused").await,
                false => world.waits_for(id, "daily_cap").await,
            };
        }
        let held = format!(
            "crashcase_jobs{{state=\"capped\"}} {}\n",
            ids.len() - started
        );
        assert!(server.get("/metrics").await.1.contains(&held));
        world
            .ends_as(
                &server
                    .deliver(&other, &ledger::message(started as u32))
                    .await,
                "refused",
            )
            .await;

        if started == 2 {
            world
                .database()
                .execute("UPDATE installations SET counted_day = counted_day - 1")
                .await;
        }
    }

    world
        .run(&["installation", "edit", &capped, "--daily-cap", "3"])
        .await
        .success();
    world.ends_as(&ids[4], "refused").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_busy_installation_does_not_keep_another_waiting() {
    let world = World::new();
    let server = world.serve(0).await;
    let (busy, quiet) = (
        world.install_locally(&[]).await,
        world.install_locally(&[]).await,
    );
    for issue in 1..=6 {
        server.deliver(&busy, &ledger::message(issue)).await;
    }
    let id = server.deliver(&quiet, &ledger::message(1)).await;

    let _worker = world.worker();
    world.ends_as(&id, "refused").await;

    assert!(
        world
            .database()
            .column("SELECT id FROM runs ORDER BY started_at LIMIT 2")
            .await
            .contains(&id)
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_run_that_keeps_failing_ends_as_failed_and_can_be_retried() {
    let world = World::new();
    let mut server = world.serve(1).await;
    let installation = world.install_locally(&[]).await;
    fs::rename(&world.repository, world.path("moved")).unwrap();

    let id = server.deliver(&installation, &ledger::message(1)).await;
    world.waits_for(&id, "fetch_failed").await;
    let database = world.database();
    eventually("the last attempt has failed", async || {
        database
            .execute("UPDATE jobs SET due_at = now() WHERE lease IS NULL")
            .await;
        (database.count("jobs").await == 0).then_some(())
    })
    .await;

    let run = world.ends_as(&id, "failed").await;
    assert!(
        run["reason"]["message"]
            .as_str()
            .unwrap()
            .contains("could not open the folder"),
        "{run:#}"
    );
    server.logs("the run has failed").await;
    assert_eq!(server.log().matches("will try again").count(), 7);

    fs::rename(world.path("moved"), &world.repository).unwrap();
    world.run(&["runs", "retry", &id]).await.success();
    world.ends_as(&id, "refused").await;
    let unknown = uuid::Uuid::now_v7().to_string();
    world
        .run(&["runs", "retry", &unknown])
        .await
        .assert_failure(2, "there is no run");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_job_that_kills_its_worker_every_time_is_given_up() {
    let world = World::new();
    let server = world.serve(0).await;
    let id = server
        .deliver(&world.install_locally(&[]).await, &ledger::message(1))
        .await;
    world
        .database()
        .execute("UPDATE jobs SET attempt = 8, lease = gen_random_uuid()")
        .await;

    let _worker = world.worker();

    let run = world.ends_as(&id, "failed").await;
    assert_eq!(
        run["reason"]["message"],
        "the worker died during the last of 8 attempts"
    );
}
