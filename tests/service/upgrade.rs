//! What a released version stored still opens whole.

use base64::prelude::*;
use serde_json::json;

use crate::support::{Finished, World, ledger};

#[tokio::test(flavor = "multi_thread")]
async fn a_database_of_the_first_release_is_migrated_with_its_runs_and_its_queue() {
    let world = World::new();
    let command = |arguments: &[&str]| {
        let mut command = world.command(arguments);
        command
            .env("CRASHCASE_MASTER_KEY", BASE64_STANDARD.encode([1; 32]))
            .env("CRASHCASE_WORKERS", "0");
        command
    };
    let run = async |arguments: &[&str]| Finished::of(&mut command(arguments)).await;
    // It only keeps Postgres up.
    let _holder = world.start_server(&mut command(&["serve"])).await;
    let (database, dump) = (world.database(), include_str!("fixtures/first_release.sql"));
    database
        .execute(&format!(
            "DROP SCHEMA public CASCADE; CREATE SCHEMA public; {dump}"
        ))
        .await;
    assert_eq!(database.count("_sqlx_migrations").await, 3);

    let runs = run(&["runs", "--json"]).await.json();

    assert_eq!(
        json!([runs[0]["status"], runs[1]["status"], runs[2]["status"]]),
        json!(["queued", "refused", "reproduced"])
    );
    let [queued, reproduced] = [0, 2].map(|index| runs[index]["id"].as_str().unwrap());
    let installation = runs[0]["installation_id"].as_str().unwrap();
    assert_eq!(database.column("SELECT subject FROM jobs").await, [queued]);
    for _ in 0..2 {
        run(&["runs", "export", reproduced, "--out", "out"])
            .await
            .success();
        run(&[
            "export",
            installation,
            "--from=2020-01-01",
            "--to=2999-01-01",
            "--out=all.zip",
        ])
        .await
        .success();
    }
    run(&["verify", "out/evidence.json"]).await.success();
    run(&["audit", "verify"]).await.success();

    run(&[
        "installation",
        "edit",
        installation,
        "--clone-url",
        "ledger",
    ])
    .await
    .success();
    let server = world
        .start_server(command(&["serve"]).env("CRASHCASE_WORKERS", "1"))
        .await;
    world.ends_as(queued, "refused").await;
    world
        .ends_as(
            &server.deliver(installation, &ledger::message(4)).await,
            "refused",
        )
        .await;
}
