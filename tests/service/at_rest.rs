//! What holds production's values is encrypted, shown only on request, and can be erased.

use std::fs;
use std::process::Command;

use base64::prelude::*;
use serde_json::{Value, json};

use crate::support::{Finished, Server, Visitor, World, ledger};

const OLD_REASON: &str = "the event is a logged message";
const RECORDS: &str = "SELECT content FROM run_files UNION ALL SELECT content FROM proposals
    UNION ALL SELECT content FROM withheld_reasons";

/// A server on the database that the first release left, with a reproduced, a refused and a queued run.
struct Upgraded {
    server: Server,
    installation: String,
    reproduced: String,
    refused: String,
    /// The reproduced run's, as that release stored it.
    evidence: String,
    world: World,
}

impl Upgraded {
    async fn new() -> Self {
        let world = World::new();
        fs::write(
            world.data_dir.join("master.key"),
            BASE64_STANDARD.encode([1; 32]),
        )
        .unwrap();
        // It only keeps Postgres up.
        let _holder = world.serve(0).await;
        let (database, dump) = (world.database(), include_str!("fixtures/first_release.sql"));
        database
            .execute(&format!(
                "DROP SCHEMA public CASCADE; CREATE SCHEMA public; {dump}"
            ))
            .await;
        let one = async |query: &str| database.column(query).await.remove(0);
        Self {
            installation: one("SELECT id FROM installations").await,
            reproduced: one("SELECT id FROM runs WHERE status = 'reproduced'").await,
            refused: one("SELECT id FROM runs WHERE status = 'refused'").await,
            evidence: one("SELECT convert_from(content, 'UTF8') FROM run_files WHERE name = 'evidence.json' ORDER BY run_id").await,
            server: world.serve(0).await,
            world,
        }
    }

    async fn user(&self, role: &str) -> Visitor {
        let access = format!("--role {role} --installations {}", self.installation);
        self.world
            .user(&self.server, &format!("{role}@example.com"), &access)
            .await
    }

    async fn entries(&self, kind: &str) -> usize {
        let entries = format!("trail_entries WHERE line::jsonb #>> '{{event,kind}}' = '{kind}'");
        self.world.database().count(&entries).await
    }

    /// What `verify` says of an export of everything.
    async fn exported(&self) -> String {
        let export = [
            "export",
            &self.installation,
            "--from=2020-01-01",
            "--to=2999-01-01",
            "--out=all.zip",
        ];
        self.world.run(&export).await.success();
        let said = self.world.run(&["verify", "all.zip"]).await.success();
        Vec::from_iter(said.split_whitespace()).join(" ")
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_released_database_is_encrypted_with_its_sealed_bytes_kept_through_a_rotation_and_a_new_data_folder()
 {
    let upgraded = Upgraded::new().await;
    let Upgraded {
        world, reproduced, ..
    } = &upgraded;
    let database = world.database();
    let dump = database.dump().await;
    for clear in ["payloadType", "split_bill", OLD_REASON] {
        assert!(!dump.contains(&hex::encode(clear)), "{clear}");
    }
    assert!(!dump.contains(OLD_REASON));
    let (before, old_key) = (
        database.column(RECORDS).await,
        world.run(&["key", "public"]).await.success(),
    );
    let renewed = |arguments: &[&str]| -> Command {
        let mut command = world.command(arguments);
        command.env("CRASHCASE_MASTER_KEY", BASE64_STANDARD.encode([2; 32]));
        command
    };

    let mut rotate = renewed(&["key", "rotate"]);
    Finished::of(rotate.env(
        "CRASHCASE_PREVIOUS_MASTER_KEY",
        BASE64_STANDARD.encode([1; 32]),
    ))
    .await
    .success();

    let after = database.column(RECORDS).await;
    assert!(after.len() == 8 && !after.iter().any(|record| before.contains(record)));
    Finished::of(&mut renewed(&["runs", "export", reproduced, "--out=out"]))
        .await
        .success();
    assert_eq!(
        fs::read_to_string(world.path("out/evidence.json")).unwrap(),
        upgraded.evidence
    );
    assert!(
        Finished::of(&mut renewed(&["runs"]))
            .await
            .success()
            .contains(OLD_REASON)
    );
    assert!(
        world
            .run(&["runs"])
            .await
            .success()
            .contains("the message is encrypted")
    );
    // As after a pod's restart.
    fs::remove_file(world.data_dir.join("retired-keys.pem")).unwrap();
    let _restarted = world
        .start_server(renewed(&["serve"]).env("CRASHCASE_WORKERS", "0"))
        .await;
    assert!(
        Finished::of(&mut renewed(&["key", "public", "--all"]))
            .await
            .success()
            .ends_with(&old_key)
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn only_an_admin_who_asks_is_shown_values_and_the_trail_records_it() {
    let upgraded = Upgraded::new().await;
    let (admin, viewer) = (upgraded.user("admin").await, upgraded.user("viewer").await);
    let waiting = upgraded
        .server
        .deliver(&upgraded.installation, &ledger::crash(7))
        .await;
    let secrets = [
        (&upgraded.reproduced, "4200"),
        (&upgraded.refused, OLD_REASON),
        (&waiting, "4200"),
    ];

    for (count, (run, value)) in secrets.into_iter().enumerate() {
        let page = admin.get(&format!("/runs/{run}")).await;
        assert!(
            page.status == 200 && !page.text.contains(&format!(">{value}")),
            "{}",
            page.text
        );
        let path = format!("/runs/{run}/values");
        viewer.post(&path, &[]).await.assert(403, "only an admin");
        assert_eq!(upgraded.entries("values_shown").await, count);
        admin
            .post(&path, &[])
            .await
            .assert(200, &format!(">{value}"));
    }

    let file = viewer
        .get(&format!(
            "/runs/{}/files/evidence.json",
            upgraded.reproduced
        ))
        .await;
    assert_eq!(file.text, upgraded.evidence);
    assert_eq!(upgraded.entries("values_shown").await, 4);
}

#[tokio::test(flavor = "multi_thread")]
async fn values_are_erased_by_run_issue_or_installation_and_exports_accept_it() {
    let upgraded = Upgraded::new().await;
    let Upgraded {
        world,
        installation,
        reproduced,
        refused,
        ..
    } = &upgraded;
    let (admin, database) = (upgraded.user("admin").await, world.database());
    let erase = async |query: &str| {
        admin
            .api(
                "DELETE",
                &format!("/installations/{installation}/values?{query}"),
                Value::Null,
            )
            .await
    };
    assert!(
        upgraded
            .exported()
            .await
            .contains("reproductions 1 refusals 1")
    );
    world
        .run(&["erase", "--run", reproduced])
        .await
        .assert_failure(2, "--yes");
    erase("isue=2").await.assert(400, "unknown field");
    erase("issue=").await.assert(404, "issue");

    world
        .run(&["erase", "--run", reproduced, "--yes"])
        .await
        .success();
    let exported = upgraded.exported().await;
    assert!(
        exported.contains("reproductions 1 refusals 1") && exported.ends_with("erased 1"),
        "{exported}"
    );
    world
        .run(&["runs", "export", reproduced, "--out=out"])
        .await
        .assert_failure(2, "has been erased");
    admin
        .get(&format!("/runs/{reproduced}"))
        .await
        .assert(200, "have been erased");

    assert_eq!(
        erase("issue=2").await.json(200),
        json!({"runs": 1, "erased": 1})
    );
    let reason = &world.run_by_id(refused).await["reason"];
    assert_eq!(reason["code"], "no_stack_trace");
    assert_eq!(
        reason["message"],
        "what was stored of the crash has been erased"
    );
    assert_eq!(database.count("events").await, 1);

    let said = world
        .run(&["erase", "--installation", installation, "--yes"])
        .await
        .success();
    assert_eq!(said.trim(), "Runs erased: 1. With nothing to erase: 2.");
    assert_eq!(
        database.column(RECORDS).await.len() + database.count("events").await,
        0
    );
    assert_eq!(upgraded.entries("values_erased").await, 3);
    assert!(upgraded.exported().await.ends_with("erased 2"));
    world.run(&["audit", "verify"]).await.success();
}

#[tokio::test(flavor = "multi_thread")]
async fn a_neutral_verdict_outlasts_an_erasure_unless_all_are_asked_for() {
    let world = World::new();
    let server = world.serve(1).await;
    let run = server
        .deliver(&world.install_locally(&[]).await, &ledger::message(1))
        .await;
    world.ends_as(&run, "refused").await;
    let database = world.database();
    let left = async || {
        (
            database.count("events").await,
            database.count("run_files").await,
        )
    };

    world
        .run(&["erase", "--run", &run, "--yes"])
        .await
        .success();
    assert_eq!(left().await, (0, 4));
    world
        .run(&["erase", "--run", &run, "--all-verdicts", "--yes"])
        .await
        .success();
    assert_eq!(left().await, (0, 0));
}

#[tokio::test(flavor = "multi_thread")]
async fn keys_in_settings_need_no_data_folder() {
    let (first, second) = (World::new(), World::new());
    first.run(&["key", "renew"]).await.success();
    let in_one_line = |name: &str| {
        fs::read_to_string(first.data_dir.join(name))
            .unwrap()
            .replace('\n', "\\n")
    };
    let run = async |arguments: &[&str]| {
        let mut command = second.command(arguments);
        command.env("CRASHCASE_EVIDENCE_KEY", in_one_line("evidence.key"));
        Finished::of(command.env("CRASHCASE_RETIRED_KEYS", in_one_line("retired-keys.pem"))).await
    };

    let all = ["key", "public", "--all"];
    assert_eq!(run(&all).await.success(), first.run(&all).await.success());
    run(&["key", "renew"])
        .await
        .assert_failure(2, "crashcase cannot change");
}
