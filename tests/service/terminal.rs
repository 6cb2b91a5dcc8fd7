//! `crashcase run`, as a developer uses it in a checkout.

use std::fs;
use std::process::Command;

use axum::response::Response;
use serde_json::{Value, json};

use crate::support::fake::{Request, Service, reply};
use crate::support::github::{GitHub, REPOSITORY, TOKEN};
use crate::support::sentry::{Issue, Sentry};
use crate::support::{Fake, Finished, SENTRY_TOKEN, World, git, ledger};

const TRACEBACK: &str = r#"web-1  | Traceback (most recent call last):
web-1  |   File "/srv/ledger/ledger/bills.py", line 2, in split_bill
web-1  |     share = total_cents // len(guests)
web-1  | ZeroDivisionError: integer division or modulo by zero
"#;

fn run_in_checkout(world: &World, arguments: &[&str]) -> Command {
    let mut command = world.command(&[&["run"], arguments].concat());
    command.current_dir(&world.repository);
    command
}

fn json_at(path: impl AsRef<std::path::Path>) -> Value {
    serde_json::from_slice(&fs::read(path).unwrap()).unwrap()
}

#[tokio::test]
async fn a_pasted_traceback_becomes_a_test_in_the_checkout_that_is_never_overwritten() {
    let world = World::new();
    fs::write(
        world.repository.join("ledger/bills.py"),
        format!("\"\"\"Bills.\"\"\"\n{}", ledger::BILLS),
    )
    .unwrap();

    let said = Finished::of(&mut run_in_checkout(&world, &[TRACEBACK, "--apply"]))
        .await
        .success();

    assert!(
        said.contains("ledger/bills.py:3 in split_bill\n             share = total_cents"),
        "{said}"
    );
    assert!(
        said.contains("values     made up") && said.contains("next step  python -m pytest tests/"),
        "{said}"
    );
    let path =
        json_at(world.repository.join(".crashcase/run-1/verdict.json"))["test"]["path"].clone();
    let test = world.repository.join(path.as_str().unwrap());
    assert_eq!(
        git(&world.repository, &["status", "--short"]),
        " M ledger/bills.py\n?? tests/"
    );
    assert!(
        String::from_utf8_lossy(&ledger::pytest(&world.repository).stdout)
            .contains("ZeroDivisionError")
    );

    let before = fs::read(&test).unwrap();
    let marked = Finished::of(&mut run_in_checkout(
        &world,
        &[TRACEBACK, "--apply", "--xfail"],
    ))
    .await;
    marked.assert_failure(2, "already exists, with other content");
    assert_eq!(fs::read(&test).unwrap(), before);

    fs::remove_file(test).unwrap();
    git(&world.repository, &["apply", ".crashcase/run-2/test.patch"]);
    assert!(
        String::from_utf8_lossy(&ledger::pytest(&world.repository).stdout).contains("1 xfailed")
    );
}

#[tokio::test]
async fn a_bundle_goes_red_then_green_in_a_fresh_environment() {
    let world = World::new();
    fs::write(world.path("event.json"), ledger::crash(1).to_string()).unwrap();
    world
        .run(&[
            "run",
            "event.json",
            "--repo",
            "ledger",
            "--out",
            "out",
            "--bundle=zip",
        ])
        .await
        .success();
    fs::remove_dir_all(&world.repository).unwrap();

    let python = |arguments: &[&str]| {
        Command::new("python3")
            .args(arguments)
            .current_dir(world.path("out"))
            .output()
    };
    assert!(
        python(&["-m", "zipfile", "-e", "bundle.zip", "."])
            .unwrap()
            .status
            .success()
    );
    let red = python(&["bundle/reproduce.py"]).unwrap();
    ledger::apply_fix(&world.path("out/bundle/source"));
    let green = python(&["bundle/reproduce.py"]).unwrap();

    assert!(
        String::from_utf8_lossy(&red.stdout).contains("ledger/bills.py:2: ZeroDivisionError"),
        "{red:?}"
    );
    assert_eq!((red.status.code(), green.status.code()), (Some(1), Some(0)));
    let read = |name: &str| fs::read_to_string(world.path("out/bundle").join(name)).unwrap();
    assert!(
        read("requirements.txt")
            .lines()
            .all(|line| line.contains("=="))
    );
    assert!(read(".devcontainer/devcontainer.json").contains("\"python:3."));
    assert!(
        read("run.log").contains("confirming the test")
            && read("repro.md").contains("## Assumptions")
    );
    assert!(!read("data.json").contains(ledger::CUSTOMER_EMAIL));
    world
        .run(&["verify", "out/bundle/evidence.json"])
        .await
        .success();
}

#[tokio::test]
async fn each_crash_of_a_log_gets_a_folder_and_a_refusal_gets_a_diagnosis() {
    let world = World::new();
    let impossible = TRACEBACK.replace("ZeroDivisionError", "BufferError");
    fs::write(world.path("app.log"), format!("{impossible}{TRACEBACK}")).unwrap();

    let finished = world
        .run(&[
            "run", "app.log", "--repo", "ledger", "--out", "out", "--all", "--json",
        ])
        .await;

    let statuses = finished
        .stdout
        .lines()
        .map(|line| serde_json::from_str::<Value>(line).unwrap()["status"].clone());
    assert_eq!(
        (finished.code, Value::from_iter(statuses)),
        (Some(1), json!(["refused", "reproduced"]))
    );
    let diagnosis = json_at(world.path("out/crash-1/diagnosis.json"));
    assert_eq!(diagnosis["tried"][0]["entry_point"], "split_bill");
    assert_eq!(
        diagnosis["missing"][0]["parameters"],
        json!(["total_cents", "guests", "receipt_to"])
    );
    let draft = diagnosis["closest_draft"]["source"].as_str().unwrap();
    assert!(
        draft.starts_with("# DOES NOT REPRODUCE")
            && draft.contains("split_bill(")
            && !draft.contains("Reproduces")
    );
    assert!(
        fs::read_to_string(world.path("out/crash-1/diagnosis.md"))
            .unwrap()
            .contains(draft)
    );
    assert!(
        !world.path("out/crash-1/test.patch").exists()
            && world.path("out/crash-2/test.patch").exists()
    );
}

#[tokio::test]
async fn a_sentry_link_or_id_is_fetched_from_the_configured_sentry_alone() {
    let (world, webhook) = (World::new(), ledger::crash(41));
    let (sentry, stranger) = (
        Fake::start(Sentry::new("sentry")).await,
        Fake::start(Sentry::new("sentry")).await,
    );
    sentry.state().issues.push(Issue::of(&webhook));
    let event = webhook["data"]["event"]["event_id"].as_str().unwrap();
    let run = async |input: &str| {
        let mut command = run_in_checkout(&world, &[input, "--dry-run", "--json"]);
        command
            .env("SENTRY_URL", &sentry.origin)
            .env("SENTRY_ORG", "acme")
            .env("SENTRY_AUTH_TOKEN", SENTRY_TOKEN);
        Finished::of(&mut command).await
    };

    let page = format!("{}/organizations/acme/issues/41/", sentry.origin);
    let on_another_port = format!("{}/organizations/acme/issues/41/", stranger.origin);
    for input in [
        &format!("{page}?project=1"),
        &format!("{page}events/{event}/"),
        "ledger-41",
        event,
        &on_another_port,
    ] {
        let found = run(input).await.json()["crashes"][0].clone();
        assert_eq!(
            json!([
                found["crash"]["issue"]["short_id"],
                found["crash"]["event_id"]
            ]),
            json!(["LEDGER-41", event])
        );
        assert_eq!(
            found["plan"]["entry_points"][0]["recorded"],
            json!(["total_cents", "guests", "receipt_to"])
        );
    }
    run(&on_another_port.replace("127.0.0.1", "localhost"))
        .await
        .assert_failure(2, "gets no request and no token");
    run("LEDGER-42")
        .await
        .assert_failure(2, "Sentry has no such error");
    assert_eq!(stranger.count("GET"), 0);
    Finished::of(&mut run_in_checkout(&world, &["LEDGER-41"]))
        .await
        .assert_failure(2, "SENTRY_AUTH_TOKEN");
}

/// A public repository's issue, whose traceback is in a comment.
struct Issues;

impl Service for Issues {
    fn answer(&mut self, request: &Request) -> Response {
        let comment = json!({"id": 9, "body": format!("Same here:\r\n```\r\n{}```", TRACEBACK.replace('\n', "\r\n"))});
        match request
            .operation
            .strip_prefix("GET /api/v3/repos/acme/ledger/issues/")
        {
            Some("7") => reply(200, json!({"number": 7, "body": null})),
            Some("7/comments") => reply(200, json!([{"id": 8, "body": "Any log?"}, comment])),
            Some("comments/9") => reply(200, comment),
            _ => reply(404, json!({"message": "Not Found"})),
        }
    }
}

#[tokio::test]
async fn a_github_issue_gives_the_traceback_in_its_text() {
    let (world, github) = (World::new(), Fake::start(Issues).await);
    let api = format!("{}/api/v3", github.origin);
    let run = async |tail: &str| {
        let link = format!("{}/acme/ledger/issues/{tail}", github.origin);
        Finished::of(&mut run_in_checkout(
            &world,
            &[&link, "--dry-run", "--github-api", &api],
        ))
        .await
    };

    for tail in ["7", "7#issuecomment-9"] {
        assert!(
            run(tail)
                .await
                .success()
                .contains("1. function ledger.bills.split_bill")
        );
    }
    run("8").await.assert_failure(2, "GitHub answered 404");
}

#[tokio::test]
async fn a_pull_request_is_opened_on_the_base_branch_and_then_updated() {
    let world = World::new();
    let github = GitHub::start(&world).await;
    git(
        &world.repository,
        &[
            "remote",
            "add",
            "origin",
            &format!("git@127.0.0.1:{REPOSITORY}.git"),
        ],
    );
    fs::write(world.repository.join("notes.py"), "unpushed = True\n").unwrap();
    git(&world.repository, &["add", "."]);
    git(
        &world.repository,
        &["commit", "--quiet", "--message=Not for GitHub"],
    );
    let run = async |option: &str| {
        let mut command = run_in_checkout(
            &world,
            &[TRACEBACK, "--pr", "--github-api", &github.api, option],
        );
        Finished::of(command.env("GITHUB_TOKEN", TOKEN))
            .await
            .success()
    };

    let said = run("--labels=bug").await;
    let opened = github.only_pull_request();
    run("--xfail").await;

    assert!(
        said.contains(opened["html_url"].as_str().unwrap()) && opened["draft"] == true,
        "{said}"
    );
    assert!(
        github
            .exchanges()
            .iter()
            .any(|exchange| exchange.request == json!({"labels": ["bug"]}))
    );
    assert!(
        github.only_pull_request()["body"]
            .as_str()
            .unwrap()
            .contains("xfail")
    );
    let branch = opened["head"]["ref"].as_str().unwrap();
    let added = git(&github.folder, &["diff", "--name-only", "trunk", branch]);
    assert!(
        git(&github.folder, &["show", &format!("{branch}:{added}")]).contains("xfail(strict=True"),
        "{added}"
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_run_that_is_terminated_leaves_no_container_and_no_temporary_folder() {
    let world = World::new();
    fs::write(
        world.repository.join("ledger/__init__.py"),
        "import time\ntime.sleep(100)\n",
    )
    .unwrap();
    fs::write(world.path("event.json"), ledger::crash(1).to_string()).unwrap();
    fs::create_dir(world.path("scratch")).unwrap();
    let mut command = world.command(&["run", "event.json", "--repo", "ledger"]);
    let mut run = world.spawn(command.env("TMPDIR", world.path("scratch")));
    let owner = format!("/{}", run.id());
    let containers = async || {
        let docker = bollard::Docker::connect_with_defaults()
            .unwrap()
            .negotiate_version()
            .await
            .unwrap();
        let all = bollard::query_parameters::ListContainersOptions {
            all: true,
            ..Default::default()
        };
        let labels = docker
            .list_containers(Some(all))
            .await
            .unwrap()
            .into_iter()
            .filter_map(|it| it.labels);
        labels
            .filter(|labels| {
                labels
                    .get("crashcase.owner")
                    .is_some_and(|it| it.ends_with(&owner))
            })
            .count()
    };
    run.logs("searching for a test").await;
    crate::support::eventually("the search runs", async || {
        (containers().await > 1).then_some(())
    })
    .await;

    assert_eq!(run.terminate().await, Some(143));

    assert_eq!(
        (
            containers().await,
            fs::read_dir(world.path("scratch")).unwrap().count()
        ),
        (0, 0)
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn two_crashes_in_one_function_get_a_test_each() {
    let world = World::new();
    let traceback = |error: &str| {
        let line = ledger::BILLS.lines().nth(1).unwrap();
        format!(
            "Traceback (most recent call last):\n  File \"/srv/ledger/bills.py\", line 2, in split_bill\n{line}\n{error}\n"
        )
    };
    let errors = [
        "ZeroDivisionError: integer division or modulo by zero",
        "TypeError: object of type 'NoneType' has no len()",
    ];
    fs::write(world.path("app.log"), errors.map(traceback).concat()).unwrap();

    let printed = world
        .run(&["run", "app.log", "--repo", "ledger", "--all", "--apply"])
        .await
        .success();

    assert_eq!(printed.matches("(written)").count(), 2, "{printed}");
}
