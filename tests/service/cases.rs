//! How cases heal and join, and what people do with them.

use std::fs;

use chrono::Utc;
use serde_json::{Value, json};

use crate::support::ledger::{self, BILLS};
use crate::support::sentry::Issue;
use crate::support::{Fault, Finished, Team, git};

#[tokio::test(flavor = "multi_thread")]
async fn a_refusal_is_tried_again_for_news_and_backs_off_when_that_changes_nothing() {
    let team = Team::on("bugsink", "--poll-minutes 60").await;
    let (world, _worker) = (&team.world, team.world.worker());
    let verdicts_after = async |mut webhook: Value, release: &str| {
        webhook["data"]["event"]["release"] = release.into();
        team.record(&Issue::of(&webhook));
        team.poll().await;
        team.settle().await;
        world.runs().await[0]["verdicts"].clone()
    };

    for (release, verdicts) in [("1", 1), ("1", 1), ("2", 2), ("3", 3), ("4", 3)] {
        assert_eq!(
            verdicts_after(ledger::message(1), release).await,
            verdicts,
            "{release}"
        );
    }
    assert!(world.cases("").await[0]["retry_at"].is_string());
    world
        .database()
        .execute("UPDATE cases SET backoff_until = now()")
        .await;
    team.settle().await;
    assert_eq!(world.runs().await[0]["verdicts"], 4);

    assert_eq!(
        verdicts_after(ledger::foreign_crash(1), "4").await,
        5,
        "a better event does not wait"
    );
    world
        .database()
        .execute("UPDATE cases SET tried_version = '0.0.1', backoff_until = NULL")
        .await;
    world.run(&["cases", "refresh"]).await.success();
    team.settle().await;
    let shown = world.run(&["cases", "show", "LEDGER-1"]).await.success();
    for text in [
        "no_repository_frame",
        "A better event came",
        "crashcase has a new version",
    ] {
        assert!(shown.contains(text), "{shown}");
    }
    assert_eq!(world.runs().await[0]["verdicts"], 6);
}

#[tokio::test(flavor = "multi_thread")]
async fn neither_a_failing_issue_nor_another_platform_uses_up_the_cap() {
    let team = Team::new("--daily-cap 1").await;
    let (world, _worker) = (&team.world, team.world.worker());
    let mut answers = Vec::new();
    for _ in 0..5 {
        team.sentry.fail("latest", Fault::Refuse(403, "", &[]));
        let answer = team
            .announce(&Issue::of(&ledger::message(1)), "created")
            .await;
        answers.push(answer["code"].clone());
        team.settle().await;
    }
    assert_eq!(
        answers,
        ["accepted", "accepted", "accepted", "duplicate", "duplicate"]
    );

    let mut script = Issue::of(&ledger::message(2));
    script.events[0]["platform"] = "javascript".into();
    assert_eq!(team.announce(&script, "created").await["code"], "filtered");
    let mut alert = ledger::crash(3);
    alert["data"]["event"]["platform"] = "javascript".into();
    for webhook in [alert, ledger::foreign_crash(4)] {
        let run = team.server.deliver(&team.installation, &webhook).await;
        world.ends_as(&run, "refused").await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn people_find_publish_split_join_retry_and_dismiss_cases() {
    let team = Team::new("--sentry-comment=false").await;
    let Team {
        world,
        github,
        server,
        installation,
        ..
    } = &team;
    for (webhook, users) in [
        (ledger::crash(1), 2),
        (ledger::crash(2), 3),
        (ledger::message(3), 9),
        (ledger::message(4), 1),
    ] {
        team.record(&Issue {
            users,
            ..Issue::of(&webhook)
        });
    }
    let _worker = world.worker();
    let names = async |flags: &str| {
        let sorted = |case: &Value| {
            let mut issues: Vec<String> = serde_json::from_value(case["issues"].clone()).unwrap();
            issues.sort();
            issues.join("+")
        };
        world
            .cases(flags)
            .await
            .iter()
            .map(sorted)
            .collect::<Vec<_>>()
    };
    for _ in 0..2 {
        world.run(&["backfill", installation]).await.success();
    }

    assert_eq!(
        (world.runs().await.len(), github.pull_requests().len()),
        (4, 0)
    );
    assert_eq!(names("--inbox").await, ["3", "1+2", "4"]);
    for words in [
        "ledger-2",
        "ZeroDiv",
        "bills.py",
        "ledger/bills",
        "split_bill",
        "bill",
    ] {
        assert_eq!(
            names(&format!("--search {words}")).await,
            ["1+2"],
            "{words}"
        );
    }
    assert_eq!(names("--search 100%_").await, [""; 0]);

    let admin = world
        .user(server, "admin@example.com", "--role admin")
        .await;
    let viewer = world
        .user(server, "viewer@example.com", "--role viewer")
        .await;
    let stranger = format!(
        "--role admin --installations {}",
        world.install_locally(&[]).await
    );
    let stranger = world.user(server, "stranger@example.com", &stranger).await;
    for (who, status) in [(&viewer, 403), (&stranger, 404), (&admin, 202)] {
        let answer = who
            .api("POST", "/cases/LEDGER-1/publish", Value::Null)
            .await;
        answer.json(status);
    }
    assert_eq!(
        stranger
            .api("GET", "/cases?search=ledger", Value::Null)
            .await
            .json(200),
        json!([])
    );
    team.settle().await;
    let url = github.only_pull_request()["html_url"].clone();
    for issue in ["LEDGER-1", "LEDGER-2"] {
        assert_eq!(
            viewer
                .api("GET", &format!("/runs/{issue}"), Value::Null)
                .await
                .json(200)["pull_request_url"],
            url
        );
    }

    let runs = world.runs().await;
    let [joined, lead] = [true, false].map(|is_joined| {
        let wanted = |run: &&Value| {
            run["status"] == "reproduced" && run["joined_run"].is_string() == is_joined
        };
        runs.iter().find(wanted).unwrap()["short_id"]
            .as_str()
            .unwrap()
    });
    world
        .run(&["cases", "split", lead])
        .await
        .assert_failure(2, "split the others off");
    world.run(&["cases", "split", joined]).await.success();
    team.settle().await;
    assert_eq!(names("--state open").await, ["2", "1"]);
    assert!(
        !github.only_pull_request()["body"]
            .to_string()
            .contains("Issues of this bug")
    );
    world.run(&["cases", "join", joined, lead]).await.success();
    assert_eq!(
        world.cases("--state open").await[0]["pull_request_url"],
        url
    );

    world.run(&["cases", "dismiss", "LEDGER-3"]).await.success();
    let retried = world
        .run(&["cases", "retry", "--reason", "no_stack_trace"])
        .await;
    assert_eq!(retried.success(), "Cases queued again: 1.\n");
    team.settle().await;
    assert_eq!(names("--inbox").await, ["1+2", "4"]);
    admin
        .api("POST", "/cases/LEDGER-3/retry", Value::Null)
        .await;
    team.settle().await;
    assert_eq!(names("--state refused").await, ["3", "4"]);
    world
        .run(&["cases", "retry", "LEDGER-1"])
        .await
        .assert_failure(2, "the case is open");
    world
        .run(&["cases", "show", "LEDGER-9"])
        .await
        .assert_failure(2, "there is no case");
    world
        .run(&["export", installation, "--out", "audit.zip"])
        .await
        .success();
    let mut zip = zip::ZipArchive::new(fs::File::open(world.path("audit.zip")).unwrap()).unwrap();
    let report = std::io::read_to_string(zip.by_name("report.html").unwrap()).unwrap();
    assert!(report.contains("admin@example.com") && !report.contains("stranger@"));
}

#[tokio::test(flavor = "multi_thread")]
async fn other_calls_to_the_same_cause_join_and_a_check_that_cannot_run_fixes_nothing() {
    let team = Team::new("").await;
    let Team { world, github, .. } = &team;
    let caller = "    return split_bill(total_cents, guests, receipt_to)";
    let source = format!("{BILLS}\n\ndef close_tab(total_cents, guests, receipt_to):\n{caller}\n");
    ledger::push_bills(world, github, &source);
    let mut through_caller = ledger::crash(2);
    let inner = ledger::frame_of(&mut through_caller).clone();
    let frames =
        &mut through_caller["data"]["event"]["exception"]["values"][0]["stacktrace"]["frames"];
    *frames = json!([inner, inner]);
    let outer = json!({"function": "close_tab", "lineno": 7, "context_line": caller, "pre_context": [], "post_context": []});
    frames[0]
        .as_object_mut()
        .unwrap()
        .extend(outer.as_object().unwrap().clone());
    let _worker = world.worker();

    for webhook in [ledger::crash(1), through_caller] {
        team.report(&webhook).await;
        team.settle().await;
    }
    let [case] = &world.cases("").await[..] else {
        panic!("expected one case")
    };
    assert_eq!(
        case["pull_request_url"],
        github.only_pull_request()["html_url"]
    );
    assert!(world.runs().await.iter().all(|run| run["verdicts"] == 1));

    fs::write(world.repository.join("crashcase.toml"), "no such = setting").unwrap();
    git(&world.repository, &["add", "."]);
    ledger::push_bills(world, github, &ledger::fixed_bills());
    for attempts in 1..=2 {
        world.run(&["cases", "refresh"]).await.success();
        team.settle().await;
        assert_eq!(
            _worker.log().matches("checked the default branch").count(),
            attempts
        );
    }
    let shown = world.run(&["cases", "show", "LEDGER-2"]).await.success();
    assert!(
        shown.contains("state         open") && shown.contains("could not run"),
        "{shown}"
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_revoked_token_shows_in_the_metrics_in_doctor_and_on_the_first_page() {
    let team = Team::on("bugsink", "--poll-minutes 60").await;
    let Team {
        world,
        server,
        installation,
        ..
    } = &team;
    world
        .database()
        .execute("UPDATE activity SET poll_due_at = 'infinity'")
        .await;
    let _worker = world.worker();
    let last_good_poll = async || {
        let name = format!(
            "crashcase_last_good_poll_timestamp_seconds{{installation=\"{installation}\"}} "
        );
        let metrics = server.get("/metrics").await.1;
        metrics
            .lines()
            .find_map(|line| line.strip_prefix(&name)?.parse::<i64>().ok())
            .unwrap()
    };
    team.poll().await;
    assert!((last_good_poll().await - Utc::now().timestamp()).abs() < 600);
    world
        .database()
        .execute("UPDATE activity SET polled_well_at = to_timestamp(7)")
        .await;

    team.sentry
        .fail("issues", Fault::Refuse(401, "Invalid token", &[]));
    team.poll().await;

    assert_eq!(last_good_poll().await, 7);
    let doctor = Finished::of(&mut world.command(&["doctor"])).await;
    assert!(
        doctor.code == Some(3) && doctor.stdout.contains("polling has failed"),
        "{doctor:?}"
    );
    let admin = world
        .user(server, "admin@example.com", "--role admin")
        .await;
    admin.get("/").await.assert(200, "polling has failed");
    admin
        .get(&format!("/installations/{installation}"))
        .await
        .assert(200, "Bugsink is polled");

    let metrics = server.get("/metrics").await.1;
    let named = regex::Regex::new(r"crashcase_\w+").unwrap();
    for name in named.find_iter(include_str!("../../deploy/alerts.yml")) {
        // A counter has no line until it has counted, and this server has no worker and no webhook.
        let name = name.as_str();
        assert!(
            metrics.contains(name) || name.ends_with("_total") || name.contains("delivery"),
            "{name}"
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn the_first_bad_commit_is_sought_only_while_the_case_is_open() {
    let team = Team::new("").await;
    let Team { world, github, .. } = &team;
    ledger::push_bills(world, github, &ledger::fixed_bills());
    ledger::push_bills(world, github, BILLS);
    let database = world.database();
    // Held back, as on a busy day, when it waits behind every new crash.
    database
        .execute(
            "CREATE FUNCTION skip() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RETURN NULL; END';
             CREATE TRIGGER held BEFORE INSERT ON jobs FOR EACH ROW WHEN (NEW.kind = 'bisect') EXECUTE FUNCTION skip()",
        )
        .await;
    let _worker = world.worker();
    let run = team.report(&ledger::crash(1)).await;
    team.settle().await;
    database.execute("DROP TRIGGER held ON jobs").await;
    let is_named_after = async |action: &str| {
        world.run(&["cases", action, "LEDGER-1"]).await.success();
        let job = format!(
            "INSERT INTO jobs (run_id, installation_id, kind, lane) VALUES ('{run}', '{}', 'bisect', 2)",
            team.installation
        );
        database.execute(&job).await;
        team.settle().await;
        github.only_pull_request()["body"]
            .to_string()
            .contains("First bad commit")
    };

    assert!(!is_named_after("dismiss").await);
    assert!(is_named_after("retry").await);
}
