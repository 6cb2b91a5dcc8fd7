//! From the webhook to exactly one pull request, whatever goes wrong on the way.

use std::fs;

use base64::prelude::*;
use serde_json::{Value, json};

use crate::support::github::{self, GitHub};
use crate::support::{CLIENT_SECRET, Fault, SENTRY_TOKEN, Server, World, eventually, git, ledger};

pub const BRANCH: &str = "crashcase/sentry-1";
const WRITES: [&str; 5] = [
    "POST git/blobs",
    "POST git/trees",
    "POST git/commits",
    "POST git/refs",
    "POST pulls",
];

pub fn fetched_copy(world: &World) -> std::path::PathBuf {
    let entries = fs::read_dir(world.data_dir.join("repositories")).unwrap();
    entries
        .map(|entry| entry.unwrap().path())
        .find(|path| path.is_dir())
        .unwrap()
}

/// A server with no workers, and a crash queued for a repository on GitHub.
struct Scene {
    server: Server,
    github: GitHub,
    installation: String,
    run: String,
    world: World,
}

impl Scene {
    async fn new() -> Self {
        Self::within(World::new()).await
    }

    async fn within(world: World) -> Self {
        let (server, github) = (world.serve(0).await, GitHub::start(&world).await);
        let installation = world.install_on(&github).await;
        let run = server.deliver(&installation, &ledger::crash(1)).await;
        Self {
            server,
            github,
            installation,
            run,
            world,
        }
    }

    /// Checks that there is one branch and one draft, which hold the stored verdict and nothing else.
    async fn ends_in_one_pull_request(&self) -> Value {
        let run = self.world.ends_as(&self.run, "reproduced").await;
        let pull_request = self.github.only_pull_request();
        assert_eq!(
            (&run["pull_request_url"], &run["reason"]),
            (&pull_request["html_url"], &Value::Null)
        );
        let sides = [
            &pull_request["draft"],
            &pull_request["head"]["ref"],
            &pull_request["base"]["ref"],
        ];
        assert_eq!(json!(sides), json!([true, BRANCH, "trunk"]));
        assert_eq!(self.github.branches(), [BRANCH, "trunk"]);

        let out = self.world.export(&self.run).await;
        assert_eq!(
            pull_request["body"],
            fs::read_to_string(out.join("pull_request.md")).unwrap()
        );
        let verdict: Value =
            serde_json::from_slice(&fs::read(out.join("verdict.json")).unwrap()).unwrap();
        let commits = git(
            &self.github.folder,
            &[
                "log",
                "--format=",
                "--name-status",
                &format!("trunk..{BRANCH}"),
            ],
        );
        assert_eq!(
            commits,
            format!("A\t{}", verdict["test"]["path"].as_str().unwrap())
        );
        pull_request
    }

    async fn skip_backoffs_while_faults_last(&self) {
        eventually("every fault has struck", async || {
            self.world
                .database()
                .execute("UPDATE jobs SET due_at = now(), attempt = 0 WHERE lease IS NULL")
                .await;
            (!self.github.has_faults_left()).then_some(())
        })
        .await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_crash_becomes_a_draft_whose_test_is_red_until_the_fix() {
    let scene = Scene::within(World::private()).await;
    let Scene {
        world,
        server,
        github,
        ..
    } = &scene;
    let queued = world.database().dump().await;

    let worker = world.spawn(
        world
            .command(&["worker"])
            .env("CRASHCASE_LOG", "info,crashcase=trace"),
    );
    let pull_request = scene.ends_in_one_pull_request().await;

    assert_eq!(
        server.deliver(&scene.installation, &ledger::crash(1)).await,
        scene.run
    );
    assert_eq!(
        world.database().count("jobs WHERE kind <> 'bisect'").await
            + world.database().count("events").await,
        0
    );
    world
        .run(&["runs", "retry", &scene.run])
        .await
        .assert_failure(2, "is reproduced");
    world
        .run(&["verify", &format!("{}/evidence.json", scene.run)])
        .await
        .success();
    let writes: Vec<_> = github
        .exchanges()
        .iter()
        .map(|it| (it.operation.clone(), it.answer.status))
        .collect();
    assert_eq!(
        writes[writes.len() - WRITES.len()..],
        WRITES.map(|write| (write.to_owned(), 201))
    );

    let checkout = world.path("checkout");
    github.check_out(BRANCH, &checkout);
    let red = ledger::pytest(&checkout);
    assert_eq!(red.status.code(), Some(1));
    assert!(
        String::from_utf8_lossy(&red.stdout).contains("ledger/bills.py:2: ZeroDivisionError"),
        "{red:?}"
    );
    ledger::apply_fix(&checkout);
    assert_eq!(ledger::pytest(&checkout).status.code(), Some(0));

    let evidence = fs::read(world.path(&scene.run).join("evidence.json")).unwrap();
    let payload = serde_json::from_slice::<Value>(&evidence).unwrap()["payload"]
        .as_str()
        .unwrap()
        .to_owned();
    let fetched = fetched_copy(world).join("config");
    let places = [
        ("the queued run", queued),
        ("the database", world.database().dump().await),
        ("the logs", server.log() + &worker.log()),
        (
            "Postgres's log",
            fs::read_to_string(world.data_dir.join("postgres/postgres.log")).unwrap(),
        ),
        ("the fetched copy", fs::read_to_string(fetched).unwrap()),
        (
            "the evidence",
            String::from_utf8(BASE64_STANDARD.decode(payload).unwrap()).unwrap(),
        ),
        (
            "the pull request",
            pull_request.to_string() + &git(&github.folder, &["show", BRANCH]),
        ),
    ];
    let basic = BASE64_STANDARD.encode(format!("x-access-token:{}", github::TOKEN));
    for secret in [
        CLIENT_SECRET,
        SENTRY_TOKEN,
        github::TOKEN,
        &basic,
        ledger::CUSTOMER_EMAIL,
    ] {
        for (place, text) in &places {
            assert!(
                !text.contains(secret) && !text.contains(&hex::encode(secret)),
                "`{secret}` is in {place}"
            );
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn errors_and_lost_answers_at_every_step_make_one_pull_request() {
    let scene = Scene::new().await;
    for read in ["GET ", "GET pulls", "GET git/ref/", "GET git/commits/"] {
        scene
            .github
            .fail(read, Fault::Refuse(500, "Server Error", &[]));
    }
    for write in WRITES {
        scene
            .github
            .fail(write, Fault::Refuse(502, "Bad Gateway", &[]));
        scene.github.fail(write, Fault::LoseAnswer);
    }

    let worker = scene.world.worker();
    scene.skip_backoffs_while_faults_last().await;

    scene.ends_in_one_pull_request().await;
    assert_eq!(worker.log().matches("reproduced the crash").count(), 1);
    let exchanges = scene.github.exchanges();
    let mut blobs = exchanges
        .iter()
        .filter(|it| it.operation == WRITES[0])
        .map(|it| &it.request);
    let first = blobs.next().unwrap();
    assert!(blobs.all(|blob| blob == first));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_worker_killed_at_every_step_makes_one_pull_request() {
    let scene = Scene::new().await;
    let mut worker = scene.world.worker();
    worker.logs("reading the repository").await;

    for write in WRITES {
        worker.kill();
        scene.github.fail(write, Fault::Hang);
        scene.world.database().skip_waits().await;
        worker = scene.world.worker();
        scene.github.faults_have_struck().await;
    }
    worker.kill();
    scene.world.database().skip_waits().await;
    let _worker = scene.world.worker();

    scene.ends_in_one_pull_request().await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_worker_that_lost_its_lease_changes_nothing() {
    for held_at in ["POST git/refs", "POST pulls"] {
        let scene = Scene::new().await;
        scene.github.fail(held_at, Fault::Hold);
        let mut slow = scene.world.worker();
        scene.github.faults_have_struck().await;

        scene
            .world
            .database()
            .execute("UPDATE jobs SET due_at = now(), lease = gen_random_uuid()")
            .await;
        let _successor = scene.world.worker();
        let finished = scene.world.ends_as(&scene.run, "reproduced").await;
        scene.github.release();
        slow.logs("another worker has taken the job over").await;

        scene.ends_in_one_pull_request().await;
        assert_eq!(scene.world.runs().await, [finished]);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_slow_job_keeps_its_lease_and_is_handed_back_at_shutdown() {
    let scene = Scene::new().await;
    let database = scene.world.database();
    scene.github.fail("POST git/trees", Fault::Hang);
    let mut worker = scene.world.worker();
    scene.github.faults_have_struck().await;

    let lease = "SELECT (lease, due_at) FROM jobs WHERE attempt = 1 AND lease IS NOT NULL";
    let granted = database.column(lease).await;
    let renewed = eventually("the lease changes", async || {
        Some(database.column(lease).await).filter(|now| *now != granted)
    });
    assert_eq!(renewed.await.len(), 1);
    assert_eq!(worker.terminate().await, Some(0));

    assert_eq!(database.count("jobs WHERE lease IS NULL").await, 1);
    assert_eq!(scene.world.runs().await[0]["status"], "queued");
    let _worker = scene.world.worker();
    scene.ends_in_one_pull_request().await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_rate_limit_holds_back_all_of_the_installations_pull_requests() {
    let scene = Scene::new().await;
    let limit = Fault::Refuse(
        403,
        "You have exceeded a secondary rate limit",
        &[("retry-after", "3000")],
    );
    scene.github.fail("POST git/blobs", limit);
    let _worker = scene.world.worker();
    scene.world.waits_for(&scene.run, "publish_failed").await;
    let requests = scene.github.exchanges().len();

    let mut other_bug = ledger::crash(2);
    ledger::frame_of(&mut other_bug)["vars"]["guests"] = "None".into();
    let exception = &mut other_bug["data"]["event"]["exception"]["values"][0];
    exception["type"] = "TypeError".into();
    exception["value"] = "object of type 'NoneType' has no len()".into();
    let second = scene.server.deliver(&scene.installation, &other_bug).await;
    let database = scene.world.database();
    scene.world.waits_for(&second, "rate_limited").await;

    assert_eq!(
        database
            .count("jobs WHERE due_at > now() + interval '30 minutes'")
            .await,
        2
    );
    assert_eq!(scene.github.exchanges().len(), requests);
    database.skip_waits().await;
    for run in [&scene.run, &second] {
        scene.world.ends_as(run, "reproduced").await;
    }
    assert_eq!(scene.github.pull_requests().len(), 2);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_pull_request_that_a_person_closed_stays_closed() {
    let scene = Scene::new().await;
    scene.github.fail("POST pulls", Fault::Hang);
    let mut worker = scene.world.worker();
    eventually("the pull request is open", async || {
        scene.github.pull_requests().pop()
    })
    .await;
    worker.kill();

    scene.github.close_pull_requests();
    git(&scene.github.folder, &["branch", "-D", BRANCH]);
    scene.world.database().skip_waits().await;
    let _worker = scene.world.worker();

    let run = scene.world.ends_as(&scene.run, "reproduced").await;
    assert_eq!(
        run["pull_request_url"],
        scene.github.only_pull_request()["html_url"]
    );
    assert_eq!(scene.github.branches(), ["trunk"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn what_only_a_person_can_mend_fails_at_once_and_can_be_retried() {
    let scene = Scene::new().await;
    let Scene {
        world, github, run, ..
    } = &scene;
    let fails_with = async |text: &str| {
        let reason = world.ends_as(run, "failed").await["reason"].to_string();
        assert!(reason.contains(text), "{reason}");
    };
    github.fail(
        "POST git/blobs",
        Fault::Refuse(403, "Resource not accessible by personal access token", &[]),
    );
    let worker = world.worker();
    fails_with("give the token write access").await;
    assert!(world.export(run).await.join("test.patch").exists());

    github.rename("globex/books");
    world.run(&["runs", "retry", run]).await.success();
    let pull_request = scene.ends_in_one_pull_request().await;
    assert!(
        pull_request["html_url"]
            .as_str()
            .unwrap()
            .ends_with("/globex/books/pull/1")
    );
    assert!(!worker.log().contains("will try again"));
}

#[tokio::test(flavor = "multi_thread")]
async fn after_a_force_push_the_pull_request_adds_only_the_test_to_the_branch_as_it_is() {
    let scene = Scene::new().await;
    let Scene { world, github, .. } = &scene;
    let rewrite = |file: &str| {
        git(&world.repository, &["reset", "--quiet", "--hard", "clean"]);
        let path = world.repository.join(file);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, "theirs").unwrap();
        git(&world.repository, &["add", "."]);
        git(&world.repository, &["commit", "--quiet", "--message=Add"]);
        git(
            &world.repository,
            &["push", "--quiet", "--force", "../github.git", "trunk"],
        );
    };
    git(&world.repository, &["tag", "clean"]);
    rewrite("first-secret");
    github.fail("GET pulls", Fault::Hold);
    github.fail("POST pulls", Fault::Refuse(403, "Forbidden", &[]));
    let _worker = world.worker();
    eventually("publishing has begun", async || {
        (!github.exchanges().is_empty()).then_some(())
    })
    .await;
    let commit = |name: &str| git(&github.folder, &["rev-parse", name]);

    rewrite("second-secret");
    github.release();
    world.ends_as(&scene.run, "failed").await;
    assert_eq!(commit(&format!("{BRANCH}^")), commit("trunk"));

    rewrite(&git(
        &github.folder,
        &["diff", "--name-only", "trunk", BRANCH],
    ));
    world.run(&["runs", "retry", &scene.run]).await.success();
    let refused = world.ends_as(&scene.run, "failed").await.to_string();
    assert!(
        refused.contains("which the test would replace"),
        "{refused}"
    );

    rewrite("harmless");
    world.run(&["runs", "retry", &scene.run]).await.success();
    scene.ends_in_one_pull_request().await;
    assert_eq!(commit(&format!("{BRANCH}^")), commit("trunk"));
}

#[tokio::test(flavor = "multi_thread")]
async fn another_installations_pull_request_and_a_persons_branch_are_left_alone() {
    let scene = Scene::new().await;
    let Scene {
        world,
        github,
        server,
        ..
    } = &scene;
    let _worker = world.worker();
    let first = scene.ends_in_one_pull_request().await;
    let theirs = format!("{BRANCH}-2");
    git(&github.folder, &["branch", &theirs, "trunk"]);

    let other = world.install_on(github).await;
    let triage = ["--labels=bug", "--reviewers=lead,acme/unseen"];
    world
        .run(&[&["installation", "edit", &other], &triage[..]].concat())
        .await
        .success();
    let run = server.deliver(&other, &ledger::crash(1)).await;
    let run = world.ends_as(&run, "reproduced").await;

    let second = eventually("a person is asked though the team cannot be", async || {
        github
            .pull_requests()
            .pop()
            .filter(|it| it["requested_reviewers"][0]["login"] == "lead")
    })
    .await;
    assert_eq!(run["branch"], format!("{BRANCH}-3"));
    assert_eq!(run["pull_request_url"], second["html_url"]);
    assert_eq!(github.pull_requests()[0]["labels"], first["labels"]);
    let commit = |name: &str| git(&github.folder, &["rev-parse", name]);
    assert_eq!(commit(&theirs), commit("trunk"));
}
