//! `crashcase installation add`

use serde_json::json;

use crate::support::{Finished, World};

#[tokio::test(flavor = "multi_thread")]
async fn every_flag_is_stored_and_the_webhook_url_is_printed() {
    let world = World::new();
    let _server = world.serve(0).await;
    let flags = "--github-api http://127.0.0.1:1/api/v3/ --sentry-url http://127.0.0.1:2 --sentry-org acme --daily-cap 7";
    let add = || world.installation_add(&flags.split(' ').collect::<Vec<_>>());

    let local = Finished::of(add().env("CRASHCASE_LISTEN", "0.0.0.0:8123"))
        .await
        .json();
    let public = Finished::of(add().env("CRASHCASE_PUBLIC_URL", "https://crashcase.test/"))
        .await
        .json();

    for (added, origin) in [
        (local, "http://127.0.0.1:8123"),
        (public, "https://crashcase.test"),
    ] {
        let id = added["id"].as_str().unwrap();
        assert_eq!(
            added,
            json!({"id": id, "webhook_url": format!("{origin}/webhooks/sentry/{id}")})
        );
    }
    let listed = world.run(&["installation", "list", "--json"]).await.json();
    let stored = [
        "github_api",
        "sentry_url",
        "sentry_org",
        "daily_cap",
        "secrets",
    ]
    .map(|key| &listed[0][key]);
    assert_eq!(
        json!(stored),
        json!([
            "http://127.0.0.1:1/api/v3",
            "http://127.0.0.1:2",
            "acme",
            7,
            ["sentry_client_secret"]
        ])
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn bad_input_is_named_before_anything_is_started() {
    let world = World::private();
    let cases = [
        (["--daily-cap", "0"], "--daily-cap"),
        (["--levels", "error,bad"], "--levels must be among"),
        (["--projects", "web=shop"], "PROJECT=OWNER/NAME"),
        (["--github-app-id", "7"], "GITHUB_APP_KEY is required"),
        (["--sentry-org", "a/b"], "--sentry-org"),
        (
            ["--github-api", "127.0.0.1"],
            "--github-api is not a plain http or https URL",
        ),
        (
            ["--clone-url", "missing"],
            "neither a URL nor a local repository",
        ),
        (
            ["--clone-url", "ftp://127.0.0.1/a.git"],
            "--clone-url is not a plain http or https URL",
        ),
        (
            ["--clone-url", "http://hunter2@127.0.0.1/a.git"],
            "--clone-url holds credentials",
        ),
        (
            ["--sentry-url", "http://me:hunter2@127.0.0.1"],
            "--sentry-url holds credentials",
        ),
    ];
    for (flags, complaint) in cases {
        let finished = Finished::of(&mut world.installation_add(&flags)).await;
        finished.assert_failure(2, complaint);
        assert!(!finished.stderr.contains("hunter2"));
    }
    world
        .run(&["installation", "add", "--name", "a", "--repo", "ledger"])
        .await
        .assert_failure(2, "OWNER/NAME");
    world
        .run(&["installation", "add", "--name", "a", "--repo", "a/b"])
        .await
        .assert_failure(2, "SENTRY_CLIENT_SECRET");
    Finished::of(world.installation_add(&[]).env("GITHUB_TOKEN", "a\nb"))
        .await
        .assert_failure(2, "GITHUB_TOKEN holds");
    let mut other_database = world.installation_add(&[]);
    Finished::of(other_database.env("DATABASE_URL", "sqlite://db"))
        .await
        .assert_failure(2, "not a Postgres URL");

    assert!(!world.data_dir.join("postgres").exists());
}

#[tokio::test(flavor = "multi_thread")]
async fn another_master_key_is_refused_at_the_start() {
    let world = World::new();
    world.install_locally(&[]).await;

    for mut command in [world.command(&["serve"]), world.installation_add(&[])] {
        command
            .env("CRASHCASE_MASTER_KEY", format!("{}=", "A".repeat(43)))
            .env("CRASHCASE_WORKERS", "0");
        Finished::of(&mut command)
            .await
            .assert_failure(2, "encrypted under another master key");
    }
}
