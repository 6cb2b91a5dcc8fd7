//! Every acknowledged webhook ends in one verdict and at most one pull request, whichever part dies.

use std::collections::BTreeSet;
use std::fs;
use std::process::Command;

use rustix::process::{Pid, Signal, kill_process};

use crate::support::{CLIENT_SECRET, Fault, Process, Proxy, Team, World, eventually, ledger, sign};

/// The containers that a process has made and not removed, with their states.
fn containers_of(process: u32) -> Vec<String> {
    let format = r#"{{.State}} {{.Label "crashcase.owner"}}"#;
    let listing = Command::new("docker")
        .args(["ps", "--all", "--format", format])
        .output()
        .unwrap();
    assert!(listing.status.success(), "{listing:?}");
    let lines = String::from_utf8(listing.stdout).unwrap();
    lines
        .lines()
        .filter(|line| line.ends_with(&format!("/{process}")))
        .map(str::to_owned)
        .collect()
}

async fn has_running_container(worker: &Process) {
    let is_running = || {
        containers_of(worker.id())
            .iter()
            .any(|container| container.starts_with("running"))
    };
    eventually("a container runs", async || is_running().then_some(())).await;
}

/// Makes the service hang on import, so that its container is there for as long as the test needs it.
fn push_endless_import(team: &Team) {
    ledger::push_bills(
        &team.world,
        &team.github,
        &format!("{}\n\n__import__(\"time\").sleep(600)\n", ledger::BILLS),
    );
}

async fn ends_in_one_of_everything(team: &Team, run: &str) {
    team.settle().await;
    let ended = team.world.ends_as(run, "reproduced").await;
    assert_eq!(
        (&ended["verdicts"], &ended["pull_request_url"]),
        (&1.into(), &team.github.only_pull_request()["html_url"])
    );
    assert_eq!(team.sentry.state().comments.len(), 1);
    assert_eq!(team.slack.state().messages.len(), 1);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_server_killed_again_and_again_under_load_loses_nothing_that_it_acknowledged() {
    let world = World::new();
    let _database_host = world.serve(0).await;
    let installation = world.install_locally(&[]).await;
    let (client, mut acknowledged) = (
        reqwest::Client::builder().no_proxy().build().unwrap(),
        BTreeSet::new(),
    );

    for round in 1..=4 {
        let mut server = world.serve(0).await;
        let mut sending = tokio::task::JoinSet::new();
        for issue in 0..30 * round {
            let body = ledger::message(issue).to_string();
            let request = client.post(format!("{}/webhooks/sentry/{installation}", server.origin));
            let request = request
                .header(
                    "Sentry-Hook-Signature",
                    sign(CLIENT_SECRET, body.as_bytes()),
                )
                .body(body);
            sending.spawn(async move {
                request
                    .send()
                    .await
                    .ok()
                    .filter(|answer| answer.status() == 202)
                    .map(|_| issue)
            });
        }
        let enough = acknowledged.len() + 8;
        while let Some(answered) = sending.join_next().await {
            acknowledged.extend(answered.unwrap().map(|issue| issue.to_string()));
            if acknowledged.len() >= enough {
                server.kill();
            }
        }
    }

    let whole =
        "SELECT issue FROM runs JOIN events ON events.run_id = id JOIN jobs ON jobs.run_id = id";
    let stored = world.database().column(whole).await;
    assert_eq!(stored.len(), world.database().count("runs").await);
    assert!(acknowledged.len() >= 32 && acknowledged.is_subset(&stored.iter().cloned().collect()));
    assert_eq!(BTreeSet::from_iter(&stored).len(), stored.len());
}

#[tokio::test(flavor = "multi_thread")]
async fn a_worker_killed_at_sentry_and_in_the_sandbox_leaves_no_container_and_loses_nothing() {
    let team = Team::new("").await;
    let Team { world, sentry, .. } = &team;
    push_endless_import(&team);
    let run = team.report(&ledger::crash(1)).await;
    let replace = async |mut worker: Process| {
        worker.kill();
        assert_eq!(
            world
                .database()
                .count("jobs WHERE due_at > now() + interval '45 seconds'")
                .await,
            0
        );
        world.database().skip_waits().await;
        world.worker()
    };

    sentry.fail("latest", Fault::Hang);
    let worker = world.worker();
    sentry.faults_have_struck().await;
    let worker = replace(worker).await;
    has_running_container(&worker).await;
    let owner = worker.id();
    sentry.fail("latest", Fault::Hold);
    sentry.fail("POST notes", Fault::Hang);
    let worker = replace(worker).await;
    ledger::push_bills(world, &team.github, ledger::BILLS);
    sentry.release();
    eventually("the comment is posted", async || {
        sentry.state().comments.first().cloned()
    })
    .await;
    let _worker = replace(worker).await;

    ends_in_one_of_everything(&team, &run).await;
    assert_eq!(containers_of(owner), [""; 0]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_worker_cut_off_from_docker_tries_again_and_refuses_nothing() {
    let (team, docker) = (Team::new("").await, Proxy::to_docker().await);
    push_endless_import(&team);
    let run = team.report(&ledger::crash(1)).await;
    let mut command = team.world.command(&["worker"]);
    let mut worker = team.world.spawn(
        command
            .env("DOCKER_HOST", &docker.url)
            .env("CRASHCASE_WORKERS", "1"),
    );
    has_running_container(&worker).await;

    docker.cut();
    team.world.waits_for(&run, "worker_failed").await;
    ledger::push_bills(&team.world, &team.github, ledger::BILLS);
    docker.restore();

    ends_in_one_of_everything(&team, &run).await;
    assert_eq!(worker.terminate().await, Some(0));
    team.world.worker().logs("waiting for jobs").await;
    assert_eq!(containers_of(worker.id()), [""; 0]);
}

#[tokio::test(flavor = "multi_thread")]
async fn postgres_killed_in_the_middle_of_a_publication_changes_nothing() {
    let team = Team::within(World::private(), "sentry", "").await;
    team.github.fail("POST pulls", Fault::Hold);
    let run = team.report(&ledger::crash(1)).await;
    let _worker = team.world.worker();
    team.github.faults_have_struck().await;

    let pid_file = team
        .world
        .data_dir
        .join("postgres/server/cluster/postmaster.pid");
    let postmaster = || {
        fs::read_to_string(&pid_file)
            .ok()?
            .lines()
            .next()?
            .parse::<i32>()
            .ok()
    };
    let old = postmaster().unwrap();
    kill_process(Pid::from_raw(old).unwrap(), Signal::KILL).unwrap();
    team.github.release();
    eventually("Postgres is new", async || {
        postmaster().filter(|new| *new != old)
    })
    .await;
    eventually("the server is ready", async || {
        (team.server.get("/readyz").await.0 == 200).then_some(())
    })
    .await;

    ends_in_one_of_everything(&team, &run).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_sentry_that_never_answers_is_given_up_on_and_blocks_no_other_run() {
    let team = Team::new("").await;
    team.sentry.fail("latest", Fault::Hang);
    let stuck = team.report(&ledger::message(1)).await;
    let mut worker = team.world.spawn(&mut team.world.command(&["worker"]));
    team.sentry.faults_have_struck().await;

    team.world
        .ends_as(&team.report(&ledger::message(2)).await, "refused")
        .await;

    worker.logs("it timed out").await;
    assert_eq!(team.world.ends_as(&stuck, "refused").await["verdicts"], 1);
}
