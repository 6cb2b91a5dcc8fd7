//! The audit trail holds every step and nothing personal, and shows whoever tampers with it.

use std::fs;

use serde_json::{Value, json};

use crate::support::{CLIENT_SECRET, World, ledger};

#[tokio::test(flavor = "multi_thread")]
async fn the_trail_records_each_step_and_nothing_personal() {
    let world = World::new();
    let server = world.serve(1).await;
    let (installation, other) = (
        world.install_locally(&[]).await,
        world.install_locally(&[]).await,
    );
    let run = server.deliver(&installation, &ledger::message(1)).await;
    world.ends_as(&run, "refused").await;
    let admin = world
        .user(
            &server,
            "ines@example.com",
            &format!("--role admin --installations {installation}"),
        )
        .await;
    let changes = json!({"reviewers": ["ines-okoro"], "github_token": "a-new-token"});
    admin
        .api("PATCH", &format!("/installations/{installation}"), changes)
        .await
        .json(200);
    world
        .run(&["user", "remove", "ines@example.com"])
        .await
        .success();
    world
        .run(&["installation", "delete", &installation, "--yes"])
        .await
        .success();

    let trail = world.run(&["audit", "show", &installation]).await.success();

    let events: Vec<Value> = trail
        .lines()
        .map(|line| line.parse::<Value>().unwrap()["event"].take())
        .collect();
    assert_eq!(
        Vec::from_iter(events.iter().map(|event| event["kind"].as_str().unwrap())).join(" "),
        "settings_changed crash_received crash_refused access_granted signed_in token_issued settings_changed \
         access_withdrawn installation_deleted"
    );
    assert_eq!(
        json!([events[2]["run"], events[2]["code"]]),
        json!([run, "no_stack_trace"])
    );
    assert_eq!(
        json!([
            events[6]["by"]["user"],
            events[6]["settings"],
            events[6]["secrets_stored"]
        ]),
        json!([events[4]["user"], ["reviewers"], ["github_token"]])
    );
    for private in ["ines", "a-new-token", CLIENT_SECRET, ledger::CUSTOMER_EMAIL] {
        assert!(!trail.contains(private), "{private}");
    }
    assert_eq!(
        world
            .run(&["audit", "show", &other])
            .await
            .success()
            .lines()
            .count(),
        1
    );
    assert_eq!(
        world
            .run(&["audit", "verify"])
            .await
            .success()
            .matches("is whole")
            .count(),
        2
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_changed_removed_reordered_or_cut_off_row_is_found() {
    let world = World::new();
    let servers = [world.serve(0).await, world.serve(0).await];
    let installation = world.install_locally(&[]).await;
    let webhooks = Vec::from_iter((1..=20).map(ledger::message));
    let deliveries = webhooks
        .iter()
        .zip(servers.iter().cycle())
        .map(|(it, server)| server.deliver(&installation, it));
    futures_util::future::join_all(deliveries).await;
    fs::write(
        world.path("kept.json"),
        world
            .run(&["audit", "checkpoint", &installation])
            .await
            .success(),
    )
    .unwrap();
    fs::write(
        world.path("trail.jsonl"),
        world.run(&["audit", "show", &installation]).await.success(),
    )
    .unwrap();
    let verify = async || {
        world
            .run(&["audit", "verify", "--checkpoint", "kept.json"])
            .await
    };
    assert!(
        verify()
            .await
            .success()
            .contains("is whole: 21 entries. The first 21")
    );
    let offline = world
        .run(&[
            "audit",
            "verify",
            "--trail",
            "trail.jsonl",
            "--checkpoint",
            "kept.json",
        ])
        .await;
    assert!(offline.success().contains("No trusted key was given"));

    let database = world.database();
    let refused =
        "DO $$ BEGIN DELETE FROM trail_entries; EXCEPTION WHEN raise_exception THEN END $$";
    database.execute(refused).await;
    assert_eq!(database.count("trail_entries").await, 21);
    database
        .execute("ALTER TABLE trail_entries DISABLE TRIGGER append_only; CREATE TABLE whole AS TABLE trail_entries")
        .await;
    let swap = "UPDATE trail_entries SET line = (SELECT line FROM whole WHERE sequence = 9 - trail_entries.sequence)";
    let cut = "DELETE FROM trail_entries WHERE sequence > 18;
               UPDATE trails SET length = 18, sha256 = (SELECT line::json ->> 'previous' FROM whole WHERE sequence = 19)";
    for (tampering, complaint) in [
        (
            "UPDATE trail_entries SET line = replace(line, 'webhook', 'poll') WHERE sequence = 3",
            "entry 3 was changed",
        ),
        (
            "DELETE FROM trail_entries WHERE sequence = 7",
            "entry 7 was removed",
        ),
        (
            &format!("{swap} WHERE sequence IN (4, 5)"),
            "entry 5 stands in place of entry 4",
        ),
        (cut, "it has 18 entries, and a checkpoint counts 21"),
        (
            "DELETE FROM trail_entries; DELETE FROM trails",
            "it has 0 entries",
        ),
    ] {
        database
            .execute(&format!(
                "DELETE FROM trail_entries; INSERT INTO trail_entries TABLE whole; {tampering}"
            ))
            .await;
        verify().await.assert_failure(1, complaint);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_workers_checkpoint_shows_a_trail_that_was_rewritten_whole() {
    let world = World::new();
    let _server = world.serve(0).await;
    let installation = world.install_locally(&[]).await;
    let mut worker = world.spawn(
        world
            .command(&["worker"])
            .env("CRASHCASE_LOG", "crashcase=debug"),
    );
    worker.logs("cleared out what has expired").await;
    world.run(&["key", "renew"]).await.success();
    world.run(&["audit", "verify"]).await.success();

    let rewrite = format!(
        "ALTER TABLE trail_entries DISABLE TRIGGER append_only; DELETE FROM trail_entries; DELETE FROM trails;
         SELECT append_to_trail('{installation}', '{{\"kind\":\"master_key_rotated\"}}')"
    );
    world.database().execute(&rewrite).await;

    world
        .run(&["audit", "verify"])
        .await
        .assert_failure(1, "the SHA-256 that a checkpoint names");
}
