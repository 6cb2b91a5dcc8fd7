//! A team's whole set-up: a server with no workers, and an installation on a fake Sentry, GitHub and Slack.

use serde_json::Value;

use super::github::{self, GitHub};
use super::sentry::{Issue, ORGANIZATION, Sentry};
use super::slack::{self, Slack};
use super::{Fake, Finished, SENTRY_TOKEN, Server, World, eventually};

pub struct Team {
    pub server: Server,
    pub github: GitHub,
    pub sentry: Fake<Sentry>,
    pub slack: Fake<Slack>,
    pub installation: String,
    pub world: World,
}

impl Team {
    /// It does not poll unless `flags` say so.
    pub async fn new(flags: &str) -> Self {
        Self::on("sentry", flags).await
    }

    pub async fn on(tracker: &'static str, flags: &str) -> Self {
        Self::within(World::new(), tracker, flags).await
    }

    pub async fn within(world: World, tracker: &'static str, flags: &str) -> Self {
        let server = world
            .start_server(world.command(&["serve"]).env("CRASHCASE_WORKERS", "0"))
            .await;
        let (github, sentry) = (
            GitHub::start(&world).await,
            Fake::start(Sentry::new(tracker)).await,
        );
        let slack = Fake::start(Slack::default()).await;
        let mut add =
            world.installation_add(&["--github-api", &github.api, "--sentry-url", &sentry.origin]);
        add.args(["--sentry-org", ORGANIZATION, "--tracker", tracker])
            .args(flags.split_whitespace());
        add.args((!flags.contains("--poll-minutes")).then_some("--poll-minutes=0"));
        add.env("GITHUB_TOKEN", github::TOKEN)
            .env("SENTRY_AUTH_TOKEN", SENTRY_TOKEN);
        let added = Finished::of(add.env(
            "SLACK_WEBHOOK_URL",
            format!("{}{}", slack.origin, slack::PATH),
        ))
        .await
        .json();
        Self {
            server,
            github,
            sentry,
            slack,
            installation: added["id"].as_str().unwrap().to_owned(),
            world,
        }
    }

    pub async fn edit(&self, flags: &str) {
        let arguments: Vec<_> = ["installation", "edit", &self.installation]
            .into_iter()
            .chain(flags.split(' '))
            .collect();
        self.world.run(&arguments).await.success();
    }

    /// Puts the issue into Sentry, in place of one with its id.
    pub fn record(&self, issue: &Issue) {
        let issues = &mut self.sentry.state().issues;
        issues.retain(|known| known.id != issue.id);
        issues.push(issue.clone());
    }

    /// Records the issue and sends its webhook. Gives the answer.
    pub async fn announce(&self, issue: &Issue, action: &str) -> Value {
        self.record(issue);
        self.server
            .post_signed(
                &self.installation,
                "issue",
                issue.webhook(action).to_string().as_bytes(),
            )
            .await
            .1
    }

    /// Announces the issue of an `event_alert` as new. Gives the run's id.
    pub async fn report(&self, webhook: &Value) -> String {
        self.announce(&Issue::of(webhook), "created").await["run_id"]
            .as_str()
            .unwrap()
            .to_owned()
    }

    pub async fn settle(&self) {
        self.world.settle().await;
    }

    /// Makes a poll due, and waits for one that began since.
    pub async fn poll(&self) {
        let database = self.world.database();
        database
            .execute("UPDATE activity SET poll_due_at = now(), polled_at = NULL")
            .await;
        eventually("the poll ends", async || {
            (database.count("activity WHERE polled_at IS NULL").await == 0).then_some(())
        })
        .await;
    }
}
