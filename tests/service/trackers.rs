//! Crashes that come through the tracker's API: issue webhooks, polls and backfills, and the filters on them.

use chrono::{TimeDelta, Utc};
use serde_json::{Value, json};

use crate::support::sentry::Issue;
use crate::support::{Fault, Finished, SENTRY_TOKEN, Team, World, ledger};

fn with(mut webhook: Value, key: &str, value: impl Into<Value>) -> Value {
    webhook["data"]["event"][key] = value.into();
    webhook
}

fn sorted_issues(runs: &[Value]) -> Vec<&str> {
    let mut issues: Vec<_> = runs
        .iter()
        .map(|run| run["issue"].as_str().unwrap())
        .collect();
    issues.sort_unstable();
    issues
}

#[tokio::test(flavor = "multi_thread")]
async fn a_new_issue_is_fetched_from_the_configured_sentry_whatever_goes_wrong() {
    let (team, elsewhere) = (
        Team::new("").await,
        crate::support::Fake::start(crate::support::slack::Slack::default()).await,
    );
    let issue = Issue::of(&ledger::message(1));
    team.record(&issue);
    let mut webhook = issue.webhook("created");
    webhook["data"]["issue"]["url"] = format!("{}/api/0/issues/1/", elsewhere.origin).into();
    let (_, answer) = team
        .server
        .post_signed(&team.installation, "issue", webhook.to_string().as_bytes())
        .await;
    let run = answer["run_id"].as_str().unwrap();

    team.sentry.fail(
        "latest",
        Fault::Refuse(
            429,
            "Too many",
            &[("x-sentry-rate-limit-reset", "99999999999")],
        ),
    );
    let _worker = team.world.worker();
    team.world.waits_for(run, "sentry_failed").await;
    team.world
        .waits_for(&team.report(&ledger::message(2)).await, "rate_limited")
        .await;
    assert_eq!(team.sentry.count("GET"), 1);
    for fault in [
        Fault::Refuse(404, "not indexed yet", &[]),
        Fault::Refuse(502, "", &[]),
        Fault::LoseAnswer,
    ] {
        team.sentry.fail("latest", fault);
    }
    team.settle().await;

    let ended = team.world.ends_as(run, "refused").await;
    assert_eq!(
        json!([
            ended["reason"]["code"],
            ended["short_id"],
            ended["verdicts"]
        ]),
        json!(["no_stack_trace", "LEDGER-1", 1])
    );
    assert!(!team.sentry.has_faults_left());

    let redirect = format!("{}/api/0/", elsewhere.origin).leak();
    team.sentry.fail(
        "latest",
        Fault::Refuse(302, "", vec![("location", &*redirect)].leak()),
    );
    let redirected = team.report(&ledger::message(3)).await;
    let failed = team.world.ends_as(&redirected, "failed").await;
    assert!(
        failed["reason"]["next_step"]
            .as_str()
            .unwrap()
            .contains("redirects to")
    );
    assert_eq!(elsewhere.count("/"), 0);

    assert_eq!(
        team.server
            .deliver(&team.installation, &ledger::message(3))
            .await,
        redirected
    );
    team.world.ends_as(&redirected, "refused").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_poll_finds_what_no_webhook_brought_on_every_kind_of_tracker() {
    for tracker in ["sentry", "glitchtip", "bugsink"] {
        let team = Team::on(tracker, "--poll-minutes 60").await;
        team.server
            .deliver(&team.installation, &ledger::message(1))
            .await;
        (1..=4).for_each(|issue| team.record(&Issue::of(&ledger::message(issue))));
        team.record(&Issue::of(&ledger::crash(5)));
        team.record(&Issue {
            last_seen: Utc::now() - TimeDelta::days(1),
            ..Issue::of(&ledger::message(6))
        });
        team.sentry.fail("POST", Fault::LoseAnswer);

        let _worker = team.world.worker();
        team.sentry.faults_have_struck().await;
        team.poll().await;
        team.settle().await;

        let runs = team.world.runs().await;
        assert_eq!(sorted_issues(&runs), ["1", "2", "3", "4", "5"], "{tracker}");
        assert!(runs.iter().all(|run| run["verdicts"] == 1), "{runs:#?}");
        let pull_request = team.github.only_pull_request();
        assert_eq!(pull_request["head"]["ref"], "crashcase/sentry-5");
        let [(issue, text)] = &team.sentry.state().comments[..] else {
            panic!("{tracker} has not one comment")
        };
        assert!(issue == "5" && text.ends_with(pull_request["html_url"].as_str().unwrap()));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_failed_poll_is_shown_and_the_next_covers_its_time() {
    let team = Team::new("--poll-minutes 60").await;
    let database = team.world.database();
    database.execute("UPDATE activity SET polled_until = now() - interval '2 hours', poll_due_at = 'infinity'").await;
    team.record(&Issue {
        last_seen: Utc::now() - TimeDelta::hours(1),
        ..Issue::of(&ledger::message(1))
    });
    let problem = async || {
        team.world
            .run(&["installation", "list", "--json"])
            .await
            .json()[0]["activity"]["poll_problem"]
            .clone()
    };
    let _worker = team.world.worker();

    team.sentry
        .fail("issues", Fault::Refuse(401, "Invalid token", &[]));
    team.poll().await;
    assert!(
        problem()
            .await
            .as_str()
            .unwrap()
            .ends_with("renew the installation's Sentry token")
    );
    team.poll().await;
    assert_eq!(problem().await, Value::Null);
    team.settle().await;

    for _ in 0..2 {
        team.record(&Issue {
            substatus: "regressed",
            ..Issue::of(&ledger::message(1))
        });
        team.poll().await;
        team.settle().await;
        assert_eq!(
            team.world.runs().await[0]["verdicts"],
            2,
            "a regression counts once, however long it is listed"
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn projects_go_to_their_repositories_and_filters_turn_crashes_away() {
    let team =
        Team::new("--projects ledger,77=acme/books --environments production --levels error,fatal --daily-cap 2").await;
    let answer = async |webhook: Value| {
        team.server
            .post_signed(
                &team.installation,
                "event_alert",
                webhook.to_string().as_bytes(),
            )
            .await
            .1["code"]
            .clone()
    };
    let of_ledger = |issue| {
        with(
            ledger::message(issue),
            "url",
            "https://sentry.test/api/0/projects/acme/ledger/events/1/",
        )
    };

    assert_eq!(
        answer(with(ledger::message(1), "project", 78)).await,
        "filtered"
    );
    assert_eq!(
        answer(with(of_ledger(1), "environment", "staging")).await,
        "filtered"
    );
    assert_eq!(
        answer(with(of_ledger(1), "tags", json!([["level", "warning"]]))).await,
        "filtered"
    );
    let staging = team
        .report(&with(ledger::message(2), "environment", "staging"))
        .await;
    let _worker = team.world.worker();
    assert_eq!(
        team.world.ends_as(&staging, "refused").await["reason"]["code"],
        "filtered"
    );

    assert_eq!(
        answer(with(of_ledger(2), "environment", "production")).await,
        "accepted"
    );
    assert_eq!(
        team.world.ends_as(&staging, "refused").await["reason"]["code"],
        "no_stack_trace"
    );
    let of_books = team
        .server
        .deliver(&team.installation, &with(ledger::message(3), "project", 77))
        .await;
    let waiting = team.world.waits_for(&of_books, "fetch_failed").await;
    assert!(
        waiting["reason"]["message"]
            .as_str()
            .unwrap()
            .contains("/acme/books.git"),
        "{waiting:#}"
    );

    team.edit("--projects 77=acme/ledger").await;
    assert_eq!(answer(of_ledger(4)).await, "filtered");
    team.settle().await;
    assert_eq!(
        team.world.ends_as(&of_books, "refused").await["repository"],
        "acme/ledger"
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_backfill_reports_what_reproduces_and_publishes_nothing() {
    let team = Team::new("--levels error --daily-cap 1").await;
    let webhooks = [
        ledger::message(1),
        ledger::message(2),
        ledger::crash(3),
        with(ledger::crash(4), "level", "info"),
        ledger::message(5),
    ];
    webhooks
        .iter()
        .for_each(|webhook| team.record(&Issue::of(webhook)));
    let _worker = team.world.worker();

    let report = team
        .world
        .run(&["backfill", &team.installation, "--issues", "3", "--json"])
        .await
        .json();

    assert_eq!(
        sorted_issues(report["runs"].as_array().unwrap()),
        ["2", "3", "5"]
    );
    assert_eq!(
        json!([report["reproduced"], report["reasons"]]),
        json!([1, {"no_stack_trace": 2}])
    );
    assert_eq!(
        (
            team.github.exchanges().len(),
            team.sentry.count("POST"),
            team.slack.count("POST")
        ),
        (0, 0, 0)
    );
    let outcomes = team.world.run(&["stats", "--json"]).await.json();
    assert_eq!(
        json!([outcomes[0]["runs"], outcomes[1]["outcome"]]),
        json!([2, "reproduced"])
    );

    let live = team.report(&ledger::crash(3)).await;
    assert!(team.world.ends_as(&live, "reproduced").await["pull_request_url"].is_string());
    team.edit("--remove-secret sentry_auth_token").await;
    Finished::of(&mut team.world.command(&["backfill", &team.installation]))
        .await
        .assert_failure(3, "give it a Sentry token");
}

#[tokio::test(flavor = "multi_thread")]
async fn an_event_that_lacks_values_gives_way_to_another_of_its_issue() {
    let team = Team::new("").await;
    let (bare, whole) = ledger::crash_with_and_without_values(&team.world, &team.github);
    let mut issue = Issue::of(&bare);
    let _worker = team.world.worker();
    let run = team.announce(&issue, "created").await["run_id"]
        .as_str()
        .unwrap()
        .to_owned();
    assert_eq!(
        team.world.ends_as(&run, "refused").await["reason"]["code"],
        "values_missing"
    );

    issue.events.extend(Issue::of(&whole).events);
    team.record(&issue);
    team.world.run(&["runs", "retry", &run]).await.success();

    team.world.ends_as(&run, "reproduced").await;
    assert_eq!(
        team.sentry
            .count(whole["data"]["event"]["event_id"].as_str().unwrap()),
        1
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn neither_an_unseen_environment_nor_an_odd_title_costs_an_issue() {
    let team = Team::new("--poll-minutes=5 --environments production,staging").await;
    let issue = |id| Issue::of(&with(ledger::message(id), "environment", "production"));
    team.record(&issue(1));
    let _worker = team.world.worker();
    team.poll().await;

    let odd = issue(2).webhook("created").to_string();
    let odd = odd.replace(
        r#""shortId""#,
        r#""title":"\ud83d","count":1e999,"shortId""#,
    );
    team.server
        .post_signed(&team.installation, "issue", odd.as_bytes())
        .await;

    assert_eq!(sorted_issues(&team.world.runs().await), ["1", "2"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn only_sentrys_users_are_told_to_set_up_a_webhook() {
    let world = World::new();
    for tracker in ["sentry", "glitchtip", "bugsink"] {
        let mut add = world.command(&[
            "installation",
            "add",
            "--name",
            tracker,
            "--tracker",
            tracker,
        ]);
        add.args([
            "--repo=acme/ledger",
            "--clone-url=ledger",
            "--sentry-org=acme",
            "--sentry-url=http://127.0.0.1:1",
        ]);
        let said = Finished::of(add.env("SENTRY_AUTH_TOKEN", SENTRY_TOKEN))
            .await
            .success();
        assert_eq!(said.contains("/webhooks/"), tracker == "sentry", "{said}");
    }
}
