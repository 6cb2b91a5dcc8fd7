//! From the pull request to the verified fix, and what an auditor is then given.

use std::fs;
use std::path::PathBuf;

use serde_json::{Value, json};

use crate::support::ledger::{self, BILLS, fixed_bills};
use crate::support::{Fault, Finished, Process, Team, git, independent, sign};

const BRANCH: &str = "crashcase/sentry-1";
const HOOK_SECRET: &str = "webhook-secret-of-the-tests";

/// A pull request that is open, and someone's checkout of it.
struct Scene {
    _worker: Process,
    run: String,
    checkout: PathBuf,
    test_path: String,
    team: Team,
}

impl Scene {
    async fn on(team: Team) -> Self {
        let mut edit = team.world.command(&[
            "installation",
            "edit",
            &team.installation,
            "--secret",
            "github_webhook_secret",
        ]);
        Finished::of(edit.env("GITHUB_WEBHOOK_SECRET", HOOK_SECRET))
            .await
            .success();
        let (worker, run) = (
            team.world.worker(),
            team.server
                .deliver(&team.installation, &ledger::crash(1))
                .await,
        );
        team.settle().await;
        let checkout = team.world.path("checkout");
        team.github.check_out(BRANCH, &checkout);
        let test_path = git(&checkout, &["show", "--format=", "--name-only"]);
        Self {
            _worker: worker,
            run,
            checkout,
            test_path,
            team,
        }
    }

    fn push(&self, files: &[(&str, &str)]) -> String {
        files
            .iter()
            .for_each(|(path, content)| fs::write(self.checkout.join(path), content).unwrap());
        git(
            &self.checkout,
            &["commit", "--quiet", "--all", "--message=Try this"],
        );
        git(&self.checkout, &["push", "--quiet"]);
        git(&self.checkout, &["rev-parse", "HEAD"])
    }

    async fn send_webhook(&self, number: u32, secret: &str) -> u16 {
        let body =
            json!({"action": "synchronize", "number": number, "pull_request": {"number": number}})
                .to_string();
        let url = format!(
            "{}/webhooks/github/{}",
            self.team.server.origin, self.team.installation
        );
        let request = reqwest::Client::builder()
            .no_proxy()
            .build()
            .unwrap()
            .post(url);
        let signed = request.header(
            "X-Hub-Signature-256",
            format!("sha256={}", sign(secret, body.as_bytes())),
        );
        signed
            .header("X-GitHub-Event", "pull_request")
            .body(body)
            .send()
            .await
            .unwrap()
            .status()
            .as_u16()
    }

    /// Gives the one comment, once the webhook has had its effect.
    async fn announce(&self) -> String {
        assert_eq!(self.send_webhook(1, HOOK_SECRET).await, 202);
        self.settle().await
    }

    async fn poll(&self) -> String {
        self.team
            .world
            .database()
            .execute("UPDATE pull_requests SET due_at = now()")
            .await;
        self.settle().await
    }

    async fn settle(&self) -> String {
        self.team.settle().await;
        let mut comments = self.team.github.comments();
        assert!(comments.len() <= 1, "{comments:#?}");
        comments.pop().unwrap_or_default()
    }

    async fn follow_up(&self) -> Value {
        self.team.world.run_by_id(&self.run).await["follow_up"].take()
    }
}

fn results(comment: &str) -> Vec<&str> {
    comment
        .lines()
        .filter(|line| line.starts_with("| `"))
        .filter_map(|row| row.split('|').nth(3))
        .map(str::trim)
        .collect()
}

#[tokio::test(flavor = "multi_thread")]
async fn a_crash_is_followed_from_its_webhook_to_an_export_that_verifies() {
    let team = Team::new("--narrative Under-policy-IR-4.").await;
    ledger::push_bills(&team.world, &team.github, &fixed_bills());
    ledger::push_bills(&team.world, &team.github, BILLS);
    let culprit = git(&team.world.repository, &["rev-parse", "HEAD"]);
    let (drata, vanta) = crate::compliance::connect(&team).await;
    let scene = Scene::on(team).await;
    let Team {
        world,
        github,
        server,
        installation,
        ..
    } = &scene.team;
    let sealed_test = fs::read_to_string(scene.checkout.join(&scene.test_path)).unwrap();
    assert!(
        github.only_pull_request()["body"]
            .as_str()
            .unwrap()
            .contains(&format!("**First bad commit:** {culprit}"))
    );
    assert_eq!(
        (
            scene.send_webhook(1, "a guess").await,
            scene.send_webhook(9, HOOK_SECRET).await
        ),
        (401, 200)
    );
    assert_eq!(
        scene.announce().await,
        "",
        "our own commit needs no comment"
    );

    let wrong = scene.push(&[(
        "ledger/bills.py",
        &format!("# Never divide by zero.\n{BILLS}"),
    )]);
    github.fail("POST issues/1/comments", Fault::LoseAnswer);
    assert!(scene.announce().await.contains("at `ledger/bills.py:3`"));
    assert_eq!(
        github.status(&wrong).unwrap(),
        "failure: Still the same crash"
    );

    let tampered = scene.push(&[(&scene.test_path, "def test_nothing():\n    pass\n")]);
    let comment = scene.poll().await;
    assert!(
        comment.contains("```diff") && comment.contains("\n+def test_nothing"),
        "{comment}"
    );
    assert_eq!(
        github.status(&tampered).unwrap(),
        "failure: The sealed test was changed"
    );
    assert_eq!(
        world
            .database()
            .count("run_files WHERE name LIKE 'fix%'")
            .await,
        0
    );

    let fixed = scene.push(&[
        (&scene.test_path, &sealed_test),
        ("ledger/bills.py", &fixed_bills()),
    ]);
    let comment = scene.announce().await;
    assert_eq!(
        results(&comment),
        [
            "red, as sealed",
            "still the same crash",
            "the test was changed",
            "green"
        ]
    );
    assert_eq!(
        github.status(&fixed).unwrap(),
        "success: The sealed test passes"
    );
    let writes = || {
        github
            .exchanges()
            .iter()
            .filter(|it| !it.operation.starts_with("GET"))
            .count()
    };
    let written = writes();
    assert_eq!(
        (scene.announce().await, writes()),
        (comment, written),
        "a repeated webhook writes nothing"
    );

    let merge = github.merge(1);
    assert!(scene.announce().await.contains("Merged on"));
    let follow_up = scene.follow_up().await;
    assert_eq!(
        json!([
            follow_up["state"],
            follow_up["result"],
            follow_up["problem"]
        ]),
        json!(["merged", "green", null])
    );
    assert_eq!(
        world
            .database()
            .count("pull_requests WHERE due_at IS NULL")
            .await,
        1
    );
    assert_eq!(
        (drata.state().items.len(), vanta.state().uploads.len()),
        (3, 3)
    );
    world.export(&scene.run).await;
    let [fix, first] = ["fix-4.json", "evidence.json"].map(|name| format!("{}/{name}", scene.run));
    assert!(
        world
            .run(&["verify", &fix, "--reproduction", &first])
            .await
            .success()
            .contains(&merge)
    );
    let viewer = world
        .user(server, "auditor@example.com", "--role viewer")
        .await;
    viewer
        .get(&format!("/runs/{}", scene.run))
        .await
        .assert(200, "the test was changed");

    assert_eq!(
        server.deliver(installation, &ledger::crash(1)).await,
        scene.run,
        "an event from before the merge"
    );
    git(
        &world.repository,
        &["pull", "--quiet", github.folder.to_str().unwrap(), "trunk"],
    );
    ledger::push_bills(world, github, BILLS);
    let mut again = ledger::crash(1);
    again["data"]["event"]["timestamp"] = (chrono::Utc::now().timestamp() + 1).into();
    let next = server.deliver(installation, &again).await;
    assert!(
        scene
            .settle()
            .await
            .contains("Sentry reported this issue again")
    );
    assert_eq!(
        (
            &world.run_by_id(&scene.run).await["next_run"],
            server.deliver(installation, &again).await
        ),
        (&json!(next), next)
    );
    let second = &github.pull_requests()[1];
    assert_eq!(second["head"]["ref"], format!("{BRANCH}-2"));
    assert!(
        second["body"]
            .as_str()
            .unwrap()
            .starts_with("> Sentry reported this issue again")
    );

    world
        .ends_as(
            &server.deliver(installation, &ledger::message(2)).await,
            "refused",
        )
        .await;
    fs::write(
        world.path("old.pem"),
        world.run(&["key", "public"]).await.success(),
    )
    .unwrap();
    fs::write(
        world.path("new.pem"),
        world.run(&["key", "renew"]).await.success(),
    )
    .unwrap();
    world
        .run(&["export", installation, "--out", "audit.zip"])
        .await
        .success();
    let download = viewer.request(
        "GET",
        &format!("/installations/{installation}/export?from=2020-01-01&to=2020-12-31"),
    );
    fs::write(
        world.path("empty.zip"),
        download.send().await.unwrap().bytes().await.unwrap(),
    )
    .unwrap();
    let offline = async |arguments: &str| {
        let mut verify = world.command(&Vec::from_iter(arguments.split(' ')));
        Finished::of(
            verify
                .env("CRASHCASE_DATA_DIR", "/nonexistent")
                .env("DOCKER_HOST", "unix:///nonexistent"),
        )
        .await
    };
    let verified = offline("verify audit.zip --key old.pem --key new.pem")
        .await
        .success();
    assert!(
        verified.contains("reproductions  2\n  refusals       1\n  fixes verified 1\n  came back      1\n  green commits  2\n"),
        "{verified}"
    );
    offline("verify audit.zip --key new.pem")
        .await
        .assert_failure(1, "not by the trusted key");
    assert!(
        offline("verify empty.zip")
            .await
            .success()
            .contains("reproductions  0")
    );

    let unzip = std::process::Command::new("python3")
        .args(["-m", "zipfile", "-e", "audit.zip", "audit"])
        .current_dir(world.path(""))
        .status();
    assert!(unzip.unwrap().success());
    let read = |name: &str| fs::read_to_string(world.path("audit").join(name)).unwrap();
    assert!(
        [
            "fix verified, merged, came back",
            "SOC2-CC8.1",
            "Under-policy-IR-4."
        ]
        .iter()
        .all(|it| read("report.html").contains(it))
    );
    assert!(read("trail.jsonl").contains(&format!(
        r#""kind":"pull_request_merged","run":"{}","commit":"{merge}""#,
        scene.run
    )));
    assert_eq!(read("index.csv").lines().count(), 4);
    let fix = world.path(&format!("audit/evidence/{}/1/fix-4.json", scene.run));
    assert_eq!(independent::check(&world.path("old.pem"), &[&fix]), Ok(()));

    world
        .database()
        .execute("DELETE FROM run_files WHERE name = 'fix-3.json'")
        .await;
    world
        .run(&["export", installation])
        .await
        .assert_failure(1, "is missing or was changed");
    world
        .run(&["export", installation, "--from", "2999-01-01"])
        .await
        .assert_failure(2, "ends before it begins");
}

#[tokio::test(flavor = "multi_thread")]
async fn an_error_raised_on_purpose_is_offered_its_line_and_never_attested() {
    let scene = Scene::on(Team::new("").await).await;
    let Team { world, github, .. } = &scene.team;
    let guarded = BILLS.replace(
        "    share =",
        "    if not guests:\n        raise ValueError('@everyone')\n    share =",
    );

    let raising = scene.push(&[("ledger/bills.py", &guarded)]);
    github.fail(
        "POST statuses",
        Fault::Refuse(403, "Resource not accessible by personal access token", &[]),
    );
    assert!(
        scene
            .announce()
            .await
            .contains("```python\nwith pytest.raises(ValueError):\n```")
    );
    assert!(
        scene.follow_up().await["problem"]["next_step"]
            .as_str()
            .unwrap()
            .contains("commit statuses")
    );
    scene.poll().await;
    assert!(
        github.status(&raising).unwrap().starts_with("pending")
            && scene.follow_up().await["problem"].is_null()
    );

    let sealed = fs::read_to_string(scene.checkout.join(&scene.test_path)).unwrap();
    let expecting = sealed
        .replace("\n    ", "\n        ")
        .replace("():\n", "():\n    with pytest.raises(ValueError):\n");
    let expected = scene.push(&[(
        &scene.test_path,
        &expecting.replacen("\nfrom ", "\nimport pytest\nfrom ", 1),
    )]);
    github.delete_comments();
    scene.announce().await;
    assert!(
        github
            .status(&expected)
            .unwrap()
            .starts_with("success: The crash is gone. The test was changed")
    );

    git(&scene.checkout, &["rm", "--quiet", &scene.test_path]);
    scene.push(&[("ledger/bills.py", &fixed_bills())]);
    let comment = scene.announce().await;
    assert_eq!(
        results(&comment)[1..],
        [
            "raises an error on purpose",
            "the test was changed",
            "the test was deleted"
        ]
    );
    assert_eq!(
        world
            .database()
            .count("run_files WHERE name LIKE 'fix%'")
            .await,
        0
    );

    github.close_pull_requests();
    scene.poll().await;
    assert_eq!(scene.follow_up().await["state"], "closed");
}

#[tokio::test(flavor = "multi_thread")]
async fn no_fix_is_signed_on_evidence_that_a_strangers_key_sealed() {
    let scene = Scene::on(Team::new("").await).await;
    let world = &scene.team.world;
    // The key that sealed it is now one that this machine knows nothing of.
    world.run(&["key", "renew"]).await.success();
    fs::remove_file(world.data_dir.join("retired-keys.pem")).unwrap();

    scene.push(&[("ledger/bills.py", &fixed_bills())]);

    assert_eq!(scene.announce().await, "");
    let problem = scene.follow_up().await["problem"].to_string();
    assert!(problem.contains("cannot be trusted"), "{problem}");
    assert_eq!(world.database().count("checks").await, 0);
}
