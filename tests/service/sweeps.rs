//! With no server: the first steps in a repository, and sweeps on either forge.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use base64::prelude::*;
use serde_json::{Value, json};

use crate::support::github::{self, GitHub};
use crate::support::ledger::{self, BILLS};
use crate::support::sentry::{Issue, ORGANIZATION, Sentry};
use crate::support::{Fake, Fault, Finished, SENTRY_TOKEN, World, git, gitlab};

const STATE: &str = "refs/crashcase/cases";

struct Scene {
    sentry: Fake<Sentry>,
    /// The forge's own repository.
    bare: PathBuf,
    flags: String,
    world: World,
}

impl Scene {
    async fn new(world: World, bare: &Path, flags: String) -> Self {
        git(bare, &["config", "http.receivepack", "true"]);
        Self {
            sentry: Fake::start(Sentry::new("sentry")).await,
            bare: bare.to_owned(),
            flags,
            world,
        }
    }

    fn record(&self, webhook: &Value) {
        let (issue, issues) = (Issue::of(webhook), &mut self.sentry.state().issues);
        issues.retain(|known| known.id != issue.id);
        issues.push(issue);
    }

    fn command(&self) -> Command {
        let mut command = self.world.command(&[
            "sweep",
            "--repo=ledger",
            "--json",
            "--sentry-org",
            ORGANIZATION,
        ]);
        command
            .args(["--sentry-url", &self.sentry.origin])
            .args(self.flags.split(' '));
        command.envs([
            ("SENTRY_AUTH_TOKEN", SENTRY_TOKEN),
            ("GITHUB_TOKEN", github::TOKEN),
            ("GITLAB_TOKEN", gitlab::TOKEN),
        ]);
        command.env("CRASHCASE_MASTER_KEY", BASE64_STANDARD.encode([7; 32]));
        command
    }

    /// Each case's issues and state afterwards.
    async fn sweep(&self) -> Value {
        Finished::of(&mut self.command()).await.success();
        let ledger: Value = git(&self.bare, &["show", &format!("{STATE}:cases.json")])
            .parse()
            .unwrap();
        let cases = ledger["cases"].as_array().unwrap().iter();
        cases
            .map(|case| json!([case["issues"], case["state"]]))
            .collect()
    }

    fn push_bills(&self, source: &str) -> String {
        let repository = &self.world.repository;
        fs::write(repository.join("ledger/bills.py"), source).unwrap();
        git(
            repository,
            &["commit", "--quiet", "--all", "--message=Change the bills"],
        );
        git(
            repository,
            &["push", "--quiet", self.bare.to_str().unwrap(), "trunk"],
        );
        git(repository, &["rev-parse", "HEAD"])
    }

    /// `descriptions` are those of the forge's pull requests. Its first answer to opening one never comes.
    async fn follows_a_bug(
        &self,
        has_hung: impl Future<Output = ()>,
        descriptions: impl Fn() -> Vec<String>,
    ) {
        for webhook in [ledger::crash(1), ledger::crash(2), ledger::message(3)] {
            self.record(&webhook);
        }
        let mut killed = self.world.spawn(&mut self.command());
        has_hung.await;
        killed.kill();

        let (cases, _) = tokio::join!(self.sweep(), self.sweep());
        assert_eq!(cases, json!([[["1", "2"], "open"], [["3"], "refused"]]));
        let [description] = &descriptions()[..] else {
            panic!("{:#?}", descriptions())
        };
        assert!(
            description.contains("`LEDGER-1`, `LEDGER-2`"),
            "{description}"
        );
        let tip = git(&self.bare, &["rev-parse", STATE]);
        self.sweep().await;
        assert_eq!(git(&self.bare, &["rev-parse", STATE]), tip);
        assert!(!git(&self.bare, &["log", "--patch", STATE]).contains(ledger::CUSTOMER_EMAIL));

        let fix = self.push_bills(&BILLS.replace("len(guests)", "max(len(guests), 1)"));
        assert_eq!(self.sweep().await[0][1], "fixed");
        let attestation = git(
            &self.bare,
            &["show", &format!("{STATE}:crashcase/sentry-1/fix.json")],
        );
        fs::write(self.world.path("fix.json"), attestation).unwrap();
        assert!(
            self.world
                .run(&["verify", "fix.json"])
                .await
                .success()
                .contains(&fix)
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn sweeps_on_github_open_nothing_twice_and_see_a_bug_fixed_and_come_back() {
    let world = World::new();
    let hub = GitHub::start(&world).await;
    let scene = Scene::new(
        world,
        &hub.folder,
        format!(
            "--github-api={} --github-repo={}",
            hub.api,
            github::REPOSITORY
        ),
    )
    .await;
    let keyless = Finished::of(scene.command().env_remove("CRASHCASE_MASTER_KEY")).await;
    keyless.assert_failure(2, "needs CRASHCASE_MASTER_KEY");
    let descriptions = || {
        Vec::from_iter(
            hub.pull_requests()
                .iter()
                .map(|it| it["body"].as_str().unwrap().to_owned()),
        )
    };
    hub.fail("POST pulls", Fault::Hang);

    scene
        .follows_a_bug(hub.faults_have_struck(), descriptions)
        .await;

    let mut again = ledger::crash(2);
    again["data"]["event"]["release"] = scene.push_bills(BILLS).into();
    scene.record(&again);
    assert_eq!(scene.sweep().await[0][1], "came_back");
    assert_eq!(descriptions().len(), 2);
}

#[tokio::test(flavor = "multi_thread")]
async fn sweeps_on_gitlab_open_nothing_twice_and_see_a_bug_fixed() {
    let world = World::new();
    let lab = Fake::gitlab(&world).await;
    let bare = lab.state().bare.0.clone();
    let scene = Scene::new(
        world,
        &bare,
        format!(
            "--gitlab-url={} --gitlab-project={}",
            lab.base(),
            gitlab::PROJECT
        ),
    )
    .await;
    let descriptions = || {
        Vec::from_iter(
            lab.state()
                .own_merge_requests()
                .iter()
                .map(|it| it["description"].as_str().unwrap().to_owned()),
        )
    };
    lab.fail("POST merge_requests", Fault::Hang);

    scene
        .follows_a_bug(lab.faults_have_struck(), descriptions)
        .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn init_tries_the_latest_issues_and_writes_a_job_but_over_no_file() {
    let (world, sentry) = (World::new(), Fake::start(Sentry::new("sentry")).await);
    sentry.state().issues = [ledger::crash(1), ledger::message(2)]
        .iter()
        .map(Issue::of)
        .collect();
    let settings = format!(
        "[defaults]\nurl = {}/\norg = {ORGANIZATION}\nproject = ledger\n",
        sentry.origin
    );
    fs::write(world.repository.join(".sentryclirc"), settings).unwrap();
    let init = async |flags: &[&str]| {
        let mut command = world.command(&["init", "--repo=ledger"]);
        Finished::of(command.args(flags).env("SENTRY_AUTH_TOKEN", SENTRY_TOKEN)).await
    };
    init(&[]).await.assert_failure(2, "would send your token");
    assert_eq!(sentry.count("GET"), 0);

    let said = init(&["--sentry-url", &sentry.origin, "--ci=github"])
        .await
        .stdout;

    assert!(
        said.contains("1 of the latest 2 issues reproduce")
            && said.contains("    def test_split_bill"),
        "{said}"
    );
    let path = world.repository.join(".github/workflows/crashcase.yml");
    let job = fs::read_to_string(&path).unwrap();
    assert!(
        job.contains("--sentry-org acme --projects ledger")
            && !job.contains("$[[")
            && !job.contains(SENTRY_TOKEN),
        "{job}"
    );
    let installs = Vec::from_iter(job.lines().filter(|line| line.contains("pipx install")));
    assert!(
        installs.len() == 2
            && installs
                .iter()
                .all(|line| line.contains("install \"${CRASHCASE_PACKAGE:?"))
            && said.contains("Set the variable CRASHCASE_PACKAGE"),
        "{job}"
    );
    fs::write(&path, "mine").unwrap();
    init(&["--sentry-url", &sentry.origin, "--ci=github", "--issues=0"])
        .await
        .assert_failure(2, "already exists");
    assert_eq!(fs::read_to_string(&path).unwrap(), "mine");
}
