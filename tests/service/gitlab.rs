//! An installation on GitLab, from its set-up check to the merged fix.

use serde_json::{Value, json};

use crate::support::gitlab::{PROJECT, TOKEN};
use crate::support::{CLIENT_SECRET, Fake, Fault, Finished, World, eventually, git, ledger};

const BRANCH: &str = "crashcase/sentry-1";
const HOOK_SECRET: &str = "gitlab-webhook-secret-of-the-tests";

#[tokio::test(flavor = "multi_thread")]
async fn a_crash_gets_one_draft_merge_request_whose_fix_is_checked_whatever_answers_are_lost() {
    let world = World::new();
    let (server, gitlab) = (world.serve(1).await, Fake::gitlab(&world).await);
    let add = |flags: &str| {
        let mut add = world.command(&[
            "installation",
            "add",
            "--name=ledger",
            "--json",
            "--repo",
            PROJECT,
        ]);
        add.args(flags.split(' ')).envs([
            ("SENTRY_CLIENT_SECRET", CLIENT_SECRET),
            ("GITLAB_TOKEN", TOKEN),
            ("GITLAB_WEBHOOK_SECRET", HOOK_SECRET),
        ]);
        add
    };
    Finished::of(&mut add("--labels=crash"))
        .await
        .assert_failure(2, "unless");
    let flags = format!(
        "--gitlab-url={} --gitlab-statuses --labels=crash --reviewers=ada,grace",
        gitlab.base()
    );
    let added = Finished::of(&mut add(&flags)).await.json();
    let (installation, database) = (added["id"].as_str().unwrap(), world.database());
    let settle = async || {
        eventually("no job is left", async || {
            database
                .execute("UPDATE jobs SET due_at = now() WHERE lease IS NULL; DELETE FROM pauses")
                .await;
            let due = "jobs UNION ALL SELECT 1 FROM pull_requests WHERE due_at <= now()";
            (database.count(due).await == 0).then_some(())
        })
        .await
    };
    let announce = async |secret: &str| {
        let client = reqwest::Client::builder().no_proxy().build().unwrap();
        let request = client.post(format!("{}/webhooks/gitlab/{installation}", server.origin));
        let event =
            json!({"object_kind": "merge_request", "object_attributes": {"id": 9002, "iid": 2}});
        let answer = request
            .header("X-Gitlab-Token", secret)
            .json(&event)
            .send()
            .await;
        answer.unwrap().status().as_u16()
    };

    gitlab.fail(
        "POST commits",
        Fault::Refuse(429, "Retry later", &[("retry-after", "1")]),
    );
    gitlab.fail("POST commits", Fault::LoseAnswer);
    gitlab.fail("POST merge_requests", Fault::LoseAnswer);
    let run = server.deliver(installation, &ledger::crash(1)).await;
    settle().await;

    let ended = world.ends_as(&run, "reproduced").await;
    let [opened] = &gitlab.state().own_merge_requests()[..] else {
        panic!("{ended:#}")
    };
    assert!(opened["title"].as_str().unwrap().starts_with("Draft: ") && !gitlab.has_faults_left());
    assert_eq!(
        json!([opened["web_url"], opened["labels"]]),
        json!([ended["pull_request_url"], ["crash"]])
    );
    assert!(
        ended["notices"]
            .to_string()
            .contains("did not take `grace` among the reviewers"),
        "{ended:#}"
    );
    let (bare, checkout) = (gitlab.state().bare.0.clone(), world.path("checkout"));
    assert_eq!(
        git(&bare, &["rev-list", "--count", &format!("trunk..{BRANCH}")]),
        "1"
    );

    git(
        &bare,
        &[
            "clone",
            "--quiet",
            "--branch",
            BRANCH,
            ".",
            checkout.to_str().unwrap(),
        ],
    );
    ledger::apply_fix(&checkout);
    git(&checkout, &["commit", "--quiet", "--all", "--message=Fix"]);
    git(&checkout, &["push", "--quiet"]);
    gitlab.fail("POST notes", Fault::LoseAnswer);
    assert_eq!(
        (announce("another").await, announce(HOOK_SECRET).await),
        (401, 202)
    );
    settle().await;

    assert_eq!(gitlab.state().notes.len(), 2);
    assert_eq!(gitlab.state().statuses.last().unwrap()["state"], "success");

    git(&checkout, &["push", "--quiet", "origin", "HEAD:trunk"]);
    gitlab.state().merge_requests[1]["state"] = "merged".into();
    gitlab.state().merge_requests[1]["merged_at"] = json!(chrono::Utc::now());
    announce(HOOK_SECRET).await;
    settle().await;

    let follow_up: Value = world.run_by_id(&run).await["follow_up"].take();
    assert_eq!(
        json!([follow_up["state"], follow_up["result"]]),
        json!(["merged", "green"])
    );
    let checked = world.run(&["installation", "check", installation]).await;
    assert!(
        checked
            .stdout
            .contains("until the token expires on 2031-01-02"),
        "{checked:?}"
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_push_webhook_has_a_fix_on_the_default_branch_seen_at_once() {
    let world = World::new();
    let (server, gitlab) = (world.serve(1).await, Fake::gitlab(&world).await);
    let mut add = world.command(&[
        "installation",
        "add",
        "--name=ledger",
        "--json",
        "--repo",
        PROJECT,
    ]);
    add.args(["--gitlab-url", &gitlab.base()]).envs([
        ("SENTRY_CLIENT_SECRET", CLIENT_SECRET),
        ("GITLAB_TOKEN", TOKEN),
        ("GITLAB_WEBHOOK_SECRET", HOOK_SECRET),
    ]);
    let added = Finished::of(&mut add).await.json();
    let installation = added["id"].as_str().unwrap();
    server.deliver(installation, &ledger::crash(1)).await;
    world.settle().await;
    // So that only the webhook can have a worker look.
    world
        .database()
        .execute(
            "UPDATE watches SET due_at = 'infinity'; UPDATE pull_requests SET due_at = 'infinity'",
        )
        .await;
    world.settle().await;
    ledger::apply_fix(&world.repository);
    git(
        &world.repository,
        &["commit", "--quiet", "--all", "--message=Fix"],
    );
    let bare = gitlab.state().bare.0.clone();
    git(
        &world.repository,
        &["push", "--quiet", bare.to_str().unwrap(), "trunk"],
    );
    let announce = async |kind: &str, secret: &str| {
        let client = reqwest::Client::builder().no_proxy().build().unwrap();
        let request = client.post(format!("{}/webhooks/gitlab/{installation}", server.origin));
        let event = json!({"object_kind": kind, "ref": "refs/heads/trunk"});
        let answer = request
            .header("X-Gitlab-Token", secret)
            .json(&event)
            .send()
            .await;
        world.settle().await;
        json!([
            answer.unwrap().status().as_u16(),
            world.cases("").await[0]["state"]
        ])
    };

    assert_eq!(announce("push", "another").await, json!([401, "open"]));
    assert_eq!(
        announce("tag_push", HOOK_SECRET).await,
        json!([200, "open"])
    );
    assert_eq!(announce("push", HOOK_SECRET).await, json!([202, "fixed"]));
    let notes = json!(gitlab.state().notes).to_string();
    assert!(notes.contains("regression test"), "{notes}");
}
