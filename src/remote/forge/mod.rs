//! Where code lives. A forge is one folder that implements [`Forge`], and one arm of [`connect`].
//!
//! Any write may succeed with its answer lost, so each can be repeated without a second effect.

mod github;
mod gitlab;
pub mod local_branch;
pub mod notes;
pub mod report;

use chrono::{DateTime, Utc};
use futures_util::future::BoxFuture;
use secrecy::SecretString;

pub use github::app_jwt;

use crate::http::{Guard, ServiceError};
use crate::model::installation::Config;
use crate::pipeline::Proposal;

pub type Reply<'a, T> = BoxFuture<'a, Result<T, ServiceError>>;

/// One repository on a forge, under an installation's settings.
pub trait Forge: Send + Sync {
    /// Git needs it too.
    fn token(&self) -> &SecretString;

    /// Tries whether the token may publish, and says so in words.
    fn check(&self) -> Reply<'_, String>;

    /// The latest commit of the branch that pull requests are opened against.
    fn base_commit(&self) -> Reply<'_, String>;

    /// Makes `branch` the base branch as it is now, and one commit that adds the test.
    fn start_branch<'a>(&'a self, branch: &'a str, tests: Tests<'a>) -> Reply<'a, Branch>;

    /// Moves a pull request's branch on from one of the earlier tests to the latest.
    fn update_branch<'a>(&'a self, branch: &'a str, tests: Tests<'a>) -> Reply<'a, Branch>;

    /// Closed ones too, the newest first.
    fn pull_requests_from<'a>(&'a self, branch: &'a str) -> Reply<'a, Vec<PullRequest>>;

    /// Gives the one that is open from that branch, which is someone else's if they were quicker.
    fn open<'a>(&'a self, branch: &'a str, proposal: &'a Proposal) -> Reply<'a, PullRequest>;

    fn pull_request(&self, number: i64) -> Reply<'_, PullRequest>;

    fn describe<'a>(&'a self, number: i64, description: &'a str) -> Reply<'a, ()>;

    /// Adds the settings' labels, assignees and reviewers.
    fn triage(&self, number: i64) -> Reply<'_, ()>;

    /// Writes the comment or edits it, and gives its id.
    fn put_comment<'a>(&'a self, number: i64, comment: Comment<'a>) -> Reply<'a, i64>;

    fn set_status<'a>(&'a self, commit: &'a str, status: &'a report::Status) -> Reply<'a, ()>;
}

pub enum Credentials {
    Token(SecretString),
    App { id: String, key: SecretString },
}

pub async fn connect(
    config: &Config,
    repository: &str,
    credentials: Credentials,
    guard: &Guard,
) -> Result<Box<dyn Forge>, ServiceError> {
    Ok(match (&config.gitlab_url, credentials) {
        (Some(base), Credentials::Token(token)) => {
            Box::new(gitlab::GitLab::connect(base, config, repository, token, guard).await?)
        }
        (_, credentials) => {
            Box::new(github::GitHub::connect(config, repository, credentials, guard).await?)
        }
    })
}

/// The test to publish, and those of earlier verdicts, which are ours to replace.
#[derive(Clone, Copy)]
pub struct Tests<'a> {
    pub latest: &'a Proposal,
    pub earlier: &'a [Proposal],
}

impl<'a> Tests<'a> {
    pub fn all(self) -> impl Iterator<Item = &'a Proposal> {
        [self.latest].into_iter().chain(self.earlier)
    }
}

#[derive(PartialEq)]
pub enum Branch {
    HoldsTheTest,
    HoldsOtherWork,
}

/// As it stood when it was read.
pub struct PullRequest {
    pub number: i64,
    pub url: String,
    pub is_open: bool,
    pub description: String,
    pub head_commit: String,
    /// The commit that landed, and when.
    pub merged: Option<(String, DateTime<Utc>)>,
}

impl PullRequest {
    pub fn merge(&self) -> Option<(&str, DateTime<Utc>)> {
        self.merged.as_ref().map(|(commit, at)| (&**commit, *at))
    }

    /// The commit whose result counts: what landed, or what would. Absent if it was turned down.
    pub fn commit(&self) -> Option<&str> {
        let merged = self.merge().map(|(commit, _)| commit);
        merged.or(self.is_open.then_some(&*self.head_commit))
    }
}

pub struct Comment<'a> {
    /// From the last time that it was written.
    pub id: Option<i64>,
    /// How `text` begins. It finds a comment whose answer was lost.
    pub marker: &'a str,
    pub text: &'a str,
}

fn path_taken(path: &str) -> ServiceError {
    ServiceError::lasting(
        format!("the base branch has gained a file `{path}`, which the test would replace"),
        "rename that file, and retry the run",
    )
}
