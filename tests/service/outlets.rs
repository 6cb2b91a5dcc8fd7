//! The settings of a pull request, a GitHub App, regressions, and the notices that follow a publication.

use std::fs;

use serde_json::{Value, json};

use crate::support::github::{APP_ID, APP_TOKEN};
use crate::support::keys::RSA;
use crate::support::sentry::Issue;
use crate::support::{Fault, Finished, Team, eventually, git, ledger, slack};

const BRANCH: &str = "crashcase/sentry-1";

fn notices(run: &Value) -> Vec<String> {
    let word = |notice: &Value| {
        format!(
            "{} {}",
            notice["outlet"].as_str().unwrap(),
            notice["status"].as_str().unwrap()
        )
    };
    run["notices"]
        .as_array()
        .unwrap()
        .iter()
        .map(word)
        .collect()
}

#[tokio::test(flavor = "multi_thread")]
async fn an_app_opens_the_pull_request_as_the_settings_say_once_the_dry_run_ends() {
    let flags = "--dry-run --draft=false --xfail --base-branch release/1 --labels crash,test --reviewers lead,acme/billing --assignees lead";
    let team = Team::new(flags).await;
    let Team {
        world,
        github,
        installation,
        ..
    } = &team;
    let mut as_app = world.command(&[
        "installation",
        "edit",
        installation,
        "--github-app-id",
        APP_ID,
    ]);
    as_app.args([
        "--secret",
        "github_app_key",
        "--remove-secret",
        "github_token",
    ]);
    Finished::of(as_app.env("GITHUB_APP_KEY", RSA.private.replace('\n', "\\n")))
        .await
        .success();
    git(&github.folder, &["branch", "release/1", "trunk"]);
    ledger::push_bills(world, github, "# The default branch has moved on.\n");
    let worker = world.worker();

    let run = team.report(&ledger::crash(1)).await;
    assert_eq!(
        world.ends_as(&run, "reproduced").await["pull_request_url"],
        Value::Null
    );
    assert_eq!(
        (
            github.exchanges().len(),
            team.sentry.count("POST"),
            team.slack.count("POST")
        ),
        (0, 0, 0)
    );

    team.edit("--dry-run=false").await;
    world.run(&["runs", "retry", &run]).await.success();
    team.settle().await;

    let pull = github.only_pull_request();
    let shown = [
        &pull["draft"],
        &pull["base"]["ref"],
        &pull["labels"],
        &pull["assignees"],
        &pull["requested_reviewers"],
        &pull["requested_teams"],
    ];
    let people = json!([{"login": "lead"}]);
    assert_eq!(
        json!(shown),
        json!([false, "release/1", [{"name": "crash"}, {"name": "test"}], people, people, [{"slug": "billing"}]])
    );
    assert!(
        pull["title"]
            .as_str()
            .unwrap()
            .starts_with("Reproduce LEDGER-1: ")
    );
    assert_eq!(
        notices(&world.run_by_id(&run).await),
        ["sentry sent", "slack sent", "triage sent"]
    );
    let link = json!({"issueId": 1, "webUrl": pull["html_url"], "project": "acme/ledger", "identifier": "1"});
    assert_eq!(team.sentry.state().links, [link]);
    assert!(
        team.slack.state().messages[0]
            .to_string()
            .contains(pull["html_url"].as_str().unwrap())
    );

    let checkout = world.path("checkout");
    github.check_out(BRANCH, &checkout);
    assert!(String::from_utf8_lossy(&ledger::pytest(&checkout).stdout).contains("1 xfailed"));
    ledger::apply_fix(&checkout);
    assert!(String::from_utf8_lossy(&ledger::pytest(&checkout).stdout).contains("[XPASS(strict)]"));
    let kept = world.database().dump().await + &worker.log();
    for secret in [APP_TOKEN, RSA.private.lines().nth(1).unwrap(), slack::PATH] {
        assert!(
            !kept.contains(secret) && !kept.contains(&hex::encode(secret)),
            "{secret}"
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn each_outlet_retries_on_its_own_and_none_repeats_itself() {
    let team = Team::new("--labels crash --reviewers stranger --assignees stranger").await;
    let Team {
        world,
        github,
        sentry,
        slack,
        ..
    } = &team;
    github.fail(
        "POST issues/1/labels",
        Fault::Refuse(502, "Bad Gateway", &[]),
    );
    for pattern in ["POST notes", "POST external-issues"] {
        sentry.fail(pattern, Fault::Refuse(500, "", &[]));
        sentry.fail(pattern, Fault::LoseAnswer);
    }
    slack.fail("POST", Fault::Refuse(429, "", &[("retry-after", "3000")]));
    slack.fail("POST", Fault::Refuse(500, "rollup_error", &[]));
    slack.fail("POST", Fault::Hang);
    let mut worker = world.worker();
    let run = team.report(&ledger::crash(1)).await;

    world.ends_as(&run, "reproduced").await;
    let database = world.database();
    eventually("only Slack is left", async || {
        database
            .execute("UPDATE jobs SET due_at = now() WHERE lease IS NULL AND kind <> 'slack'")
            .await;
        (database.column("SELECT kind FROM jobs").await == ["slack"] && slack.count("POST") == 1)
            .then_some(())
    })
    .await;
    let ended = world.run_by_id(&run).await;
    assert_eq!(
        (&notices(&ended)[0][..], &notices(&ended)[2][..]),
        ("sentry sent", "triage failed")
    );
    let complaint = ended["notices"][2]["reason"]["message"].as_str().unwrap();
    assert!(
        complaint.contains("did not assign `stranger`") && complaint.contains("collaborators"),
        "{complaint}"
    );
    assert_eq!(
        github.only_pull_request()["labels"],
        json!([{"name": "crash"}])
    );

    eventually("Slack has the message", async || {
        database
            .execute("UPDATE jobs SET due_at = now() WHERE lease IS NULL; DELETE FROM pauses")
            .await;
        slack.state().messages.first().cloned()
    })
    .await;
    worker.kill();
    database.skip_waits().await;
    let _worker = world.worker();
    team.settle().await;

    assert_eq!(notices(&world.run_by_id(&run).await)[1], "slack failed");
    assert_eq!(
        (slack.state().messages.len(), sentry.count("POST notes")),
        (1, 2)
    );
    assert_eq!(sentry.state().comments.len(), 1);
    assert!(!sentry.has_faults_left());
}

#[tokio::test(flavor = "multi_thread")]
async fn a_regression_updates_the_open_pull_request_but_never_a_persons_work() {
    let team = Team::new("").await;
    let Team { world, github, .. } = &team;
    let _worker = world.worker();
    let run = team.report(&ledger::crash(1)).await;
    team.settle().await;
    let regress = async |cents: &str| {
        let mut webhook = ledger::crash(1);
        ledger::frame_of(&mut webhook)["vars"]["total_cents"] = cents.into();
        let issue = Issue {
            substatus: "regressed",
            ..Issue::of(&webhook)
        };
        assert_eq!(
            team.announce(&issue, "unresolved").await,
            json!({"code": "accepted", "run_id": run})
        );
        team.settle().await;
        assert_eq!(
            team.announce(&issue, "unresolved").await["code"],
            "duplicate"
        );
        world.ends_as(&run, "reproduced").await;
    };
    let state = || {
        (
            git(&github.folder, &["rev-parse", BRANCH]),
            github.only_pull_request()["body"].clone(),
        )
    };
    let first = state();

    github.fail("PATCH git/refs", Fault::LoseAnswer);
    // Other values give the same neutral test, so a setting makes this one differ.
    team.edit("--xfail").await;
    regress("9911").await;
    let latest = fs::read_to_string(world.export(&run).await.join("pull_request.md")).unwrap();
    assert_eq!(
        (
            git(&github.folder, &["rev-parse", &format!("{BRANCH}^")]),
            state().1
        ),
        (first.0, latest.into())
    );
    assert!(git(&github.folder, &["diff", "trunk", BRANCH]).contains("xfail"));
    world
        .run(&["runs", "export", &run, "--verdict", "1", "--out", "first"])
        .await
        .success();
    assert_eq!(
        first.1,
        fs::read_to_string(world.path("first/pull_request.md")).unwrap()
    );

    let checkout = world.path("checkout");
    github.check_out(BRANCH, &checkout);
    ledger::apply_fix(&checkout);
    git(
        &checkout,
        &[
            "commit",
            "--quiet",
            "--all",
            "--message=Let a bill have no guests",
        ],
    );
    git(&checkout, &["push", "--quiet"]);
    let theirs = state();
    regress("9922").await;
    assert_eq!(state(), theirs);

    github.close_pull_requests();
    git(&github.folder, &["branch", "-D", BRANCH]);
    regress("9933").await;
    assert_eq!(
        (
            github.only_pull_request()["state"].clone(),
            github.branches()
        ),
        (json!("closed"), vec!["trunk".into()])
    );
    assert_eq!(
        (
            team.slack.state().messages.len(),
            team.sentry.count("POST notes")
        ),
        (1, 1)
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn each_connection_is_checked_and_a_failure_names_its_remedy() {
    let team = Team::new("").await;
    let check = async || {
        team.world
            .run(&["installation", "check", &team.installation])
            .await
    };
    team.edit("--base-branch missing").await;
    team.sentry.fail("issues", Fault::Refuse(403, "", &[]));
    team.github.fail(
        "POST pulls",
        Fault::Refuse(403, "Resource not accessible by personal access token", &[]),
    );
    team.slack
        .fail("POST", Fault::Refuse(410, "channel_is_archived", &[]));

    let failing = check().await;

    assert_eq!(failing.code, Some(3));
    for remedy in [
        "paste the webhook URL",
        "not an organization token",
        "base branch",
        "write access",
        "new incoming webhook",
    ] {
        assert!(
            failing.stdout.contains(remedy),
            "`{remedy}` is not in:\n{}",
            failing.stdout
        );
    }
    team.edit("--base-branch=").await;
    team.report(&ledger::message(1)).await;
    let passing = check().await.success();
    assert_eq!(
        passing
            .lines()
            .filter(|line| line.starts_with("ok"))
            .count(),
        5
    );
    assert!(
        passing.contains("queued  Test acme/ledger: no worker is free"),
        "{passing}"
    );
    assert_eq!(
        team.world
            .database()
            .count("jobs WHERE run_id IS NULL")
            .await,
        1
    );
    team.world
        .run(&["installation", "delete", &team.installation, "--yes"])
        .await
        .success();
    assert_eq!(team.world.database().count("jobs").await, 0);
    assert!(team.slack.state().messages.is_empty() && team.github.pull_requests().is_empty());
}
