//! One bug, from its first crash to its return.

use std::fs;

use serde_json::{Value, json};

use crate::support::github::GitHub;
use crate::support::ledger::{self, BILLS};
use crate::support::sentry::Issue;
use crate::support::{Server, Team, World, git};

const BRANCH: &str = "crashcase/sentry-1";

/// An installation whose default branch moves, on GitHub or in a local repository.
struct Story<'a> {
    world: &'a World,
    github: Option<&'a GitHub>,
    installation: String,
    server: Server,
}

impl Story<'_> {
    fn commit(&self, path: &str, content: &str) -> String {
        let repository = &self.world.repository;
        fs::write(repository.join(path), content).unwrap();
        git(repository, &["add", "."]);
        git(repository, &["commit", "--quiet", "--message=Move on"]);
        if let Some(github) = self.github {
            git(
                repository,
                &["push", "--quiet", github.folder.to_str().unwrap(), "trunk"],
            );
        }
        git(repository, &["rev-parse", "HEAD"])
    }

    async fn crash(&self, issue: u32, release: &str) -> String {
        let mut webhook = ledger::crash(issue);
        ledger::frame_of(&mut webhook)["vars"]["total_cents"] = (1000 + issue).to_string().into();
        webhook["data"]["event"]["release"] = release.into();
        self.server.deliver(&self.installation, &webhook).await
    }

    async fn case_is(&self, state: &str) -> Value {
        self.world.settle().await;
        let cases = self.world.cases("").await;
        assert_eq!(
            json!([cases.len(), cases[0]["state"]]),
            json!([1, state]),
            "{cases:#?}"
        );
        cases[0].clone()
    }

    async fn refresh(&self) {
        self.world.run(&["cases", "refresh"]).await.success();
    }

    async fn kill_server_at(&mut self, step: &str) {
        self.server.logs(step).await;
        self.server.kill();
        self.world.database().skip_waits().await;
        self.server = self.world.serve(2).await;
    }

    fn branches(&self) -> Vec<String> {
        let folder = self.github.map_or(&self.world.repository, |it| &it.folder);
        let listed = git(
            folder,
            &[
                "branch",
                "--list",
                "crashcase/*",
                "--format=%(refname:short)",
            ],
        );
        listed.lines().map(str::to_owned).collect()
    }

    /// Gives the commit of the fix.
    async fn until_the_fix(&mut self) -> String {
        let first = self.commit("crashcase.toml", "python = \"2.7\"\n");
        self.crash(1, &first).await;
        self.case_is("refused").await;
        for issue in [2, 3] {
            self.crash(issue, &first).await;
        }
        let case = self.case_is("refused").await;
        assert_eq!(case["reason"]["code"], "environment_failed");
        let lead = case["lead_run"].as_str().unwrap().to_owned();
        assert!(self.world.export(&lead).await.join("diagnosis.md").exists());

        let deployed = self.commit("crashcase.toml", "");
        self.kill_server_at("did not go on").await;
        self.refresh().await;
        self.kill_server_at("reading the repository").await;
        self.case_is("open").await;
        let last = self.crash(4, &deployed).await;
        let case = self.case_is("open").await;

        assert_eq!(case["issues"], json!(["1", "2", "3", "4"]));
        assert_eq!(self.branches(), [BRANCH]);
        for run in self.world.runs().await {
            let (verdicts, joined) = if run["id"] == *lead {
                (2, None)
            } else {
                (0, Some(&lead))
            };
            assert_eq!(
                json!([
                    run["status"],
                    run["verdicts"],
                    run["joined_run"],
                    run["branch"],
                    run["pull_request_url"]
                ]),
                json!([
                    "reproduced",
                    verdicts,
                    joined,
                    BRANCH,
                    case["pull_request_url"]
                ]),
            );
        }
        let database = self.world.database();
        assert_eq!(
            database.column("SELECT counted FROM installations").await,
            ["1"]
        );

        let unrelated = self.commit("NOTES", "Nothing that the test reaches.\n");
        let runs_of_the_test = |server: &Server| server.log().matches("kind=\"recheck\"").count();
        self.refresh().await;
        assert_eq!(self.case_is("open").await["checked_commit"], unrelated);
        assert_eq!(runs_of_the_test(&self.server), 0);

        let fix = self.commit("ledger/bills.py", &ledger::fixed_bills());
        self.refresh().await;
        self.kill_server_at("kind=\"recheck\"").await;
        assert_eq!(self.case_is("fixed").await["fix_commit"], fix);
        assert_eq!(
            self.crash(4, &deployed).await,
            last,
            "an old release is no news"
        );
        self.crash(2, &unrelated).await;
        self.case_is("fixed").await;
        fix
    }

    async fn until_the_export(&self) {
        let revert = self.commit("ledger/bills.py", BILLS);
        self.crash(3, &revert).await;
        let case = self.case_is("came_back").await;
        let again = self
            .world
            .run_by_id(case["test_run"].as_str().unwrap())
            .await;
        assert_eq!(
            json!([again["issue"], again["round"], again["status"]]),
            json!(["3", 2, "reproduced"])
        );

        let world = self.world;
        world
            .run(&["export", &self.installation, "--out", "audit.zip"])
            .await
            .success();
        let counts =
            "reproductions  2\n  refusals       1\n  fixes verified 1\n  came back      1\n";
        for command in [&["verify", "audit.zip"][..], &["stats"]] {
            let said = world.run(command).await.success();
            assert!(said.contains(counts), "{said}");
        }
        let mut zip =
            zip::ZipArchive::new(fs::File::open(world.path("audit.zip")).unwrap()).unwrap();
        let report = std::io::read_to_string(zip.by_name("report.html").unwrap()).unwrap();
        for (label, count) in [
            ("Reproduced", 2),
            ("Not reproduced", 1),
            ("Fix verified", 1),
            ("Came back", 1),
        ] {
            assert!(
                report.contains(&format!("<dt>{label}</dt><dd>{count}</dd>")),
                "{report}"
            );
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn one_bug_gets_one_pull_request_and_is_followed_to_its_fix_and_back() {
    let team = Team::new("--daily-cap 1").await;
    (1..=4).for_each(|issue| team.record(&Issue::of(&ledger::crash(issue))));
    let Team { world, github, .. } = &team;
    let mut story = Story {
        world,
        github: Some(github),
        installation: team.installation.clone(),
        server: world.serve(2).await,
    };

    let fix = story.until_the_fix().await;

    let pull_request = github.only_pull_request();
    let description = pull_request["body"].as_str().unwrap();
    let case = world.cases("--search ledger-4").await.remove(0);
    for text in [
        "`LEDGER-1`, `LEDGER-2`, `LEDGER-3`, `LEDGER-4`",
        &format!("/cases/{})", case["id"].as_str().unwrap()),
    ] {
        assert!(description.contains(text), "{description}");
    }
    let mut told: Vec<_> = team
        .sentry
        .state()
        .comments
        .iter()
        .map(|it| it.0.clone())
        .collect();
    told.sort();
    assert_eq!(told, ["1", "2", "3", "4"]);
    assert_eq!(team.slack.state().messages.len(), 1);
    let [comment] = &github.comments()[..] else {
        panic!("expected one comment")
    };
    assert!(
        comment.contains(&fix[..10]) && comment.contains("now offers a passing regression test"),
        "{comment}"
    );
    world
        .run(&["check", "LEDGER-3", "--repo", "ledger"])
        .await
        .success();

    story.until_the_export().await;

    assert_eq!(github.only_pull_request()["state"], "open");
    assert!(github.comments()[0].contains("its case has come back"));
    github.close_pull_requests();
    world.run(&["cases", "publish", "LEDGER-1"]).await.success();
    let case = story.case_is("came_back").await;
    assert_eq!(
        case["pull_request_url"],
        github.pull_requests()[1]["html_url"]
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn the_same_holds_with_a_local_branch() {
    let world = &World::new();
    let mut story = Story {
        world,
        github: None,
        installation: world.install_locally(&["--daily-cap", "2"]).await,
        server: world.serve(2).await,
    };

    story.until_the_fix().await;
    story.until_the_export().await;

    assert_eq!(story.branches(), [BRANCH, "crashcase/sentry-3-2"]);
}
