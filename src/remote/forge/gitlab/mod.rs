//! GitLab, hosted or self-managed, where a pull request is a merge request.
//!
//! None of its writes has an idempotency key, so each try looks before it writes. GitLab refuses a second branch of
//! one name, and a second open merge request from it, which also settles a race between two workers.

mod branch;
mod client;
mod merge_request;

use client::{ApiError, Client};
use secrecy::SecretString;
use serde::Deserialize;
use serde_json::{Value, json};
use tokio::sync::OnceCell;

use super::report::{State, Status};
use super::{Branch, Comment, Forge, PullRequest, Reply, Tests};
use crate::http::{Guard, ServiceError, encode};
use crate::model::installation::Config;
use crate::pipeline::Proposal;

const STATUS_NAME: &str = "crashcase/sealed-test";
const DEVELOPER: u64 = 30;

pub struct GitLab {
    client: Client,
    config: Config,
    name: String,
    project: OnceCell<Project>,
}

#[derive(Deserialize)]
struct Project {
    id: u64,
    /// Absent where the token may not read code.
    default_branch: Option<String>,
    #[serde(default)]
    archived: bool,
    #[serde(default)]
    permissions: Value,
}

impl GitLab {
    pub async fn connect(
        base: &str,
        config: &Config,
        name: &str,
        token: SecretString,
        guard: &Guard,
    ) -> Result<Self, ServiceError> {
        Ok(Self {
            client: Client::new(base, token, guard).await?,
            config: config.clone(),
            name: name.to_owned(),
            project: OnceCell::new(),
        })
    }

    async fn project(&self) -> Result<&Project, ApiError> {
        let route = format!("projects/{}", encode(&self.name));
        self.project
            .get_or_try_init(|| self.client.get(&route))
            .await
    }

    /// A moved project redirects reads and refuses writes, so requests go by its number.
    async fn route(&self, tail: &str) -> Result<String, ApiError> {
        Ok(format!("projects/{}/{tail}", self.project().await?.id))
    }

    async fn base_branch(&self) -> Result<&str, ServiceError> {
        let default = self.project().await?.default_branch.as_deref();
        self.config
            .base_branch_of(&self.name)
            .or(default)
            .ok_or_else(|| {
                ServiceError::lasting(
                    "GitLab names no default branch",
                    "give the token the Developer role, and push a first commit",
                )
            })
    }

    async fn try_token(&self) -> Result<String, ServiceError> {
        let project = self.project().await?;
        if project.archived {
            return Err(ServiceError::lasting(
                "the project is archived",
                "unarchive the project",
            ));
        }
        // A role that comes through a shared group is not listed, so only one that is too low counts.
        let level = |kind: &str| project.permissions[kind]["access_level"].as_u64();
        if level("project_access")
            .max(level("group_access"))
            .is_some_and(|level| level < DEVELOPER)
        {
            return Err(ServiceError::lasting(
                "the token's role may not push a branch",
                "give it the Developer role",
            ));
        }
        let token: Value = self.client.get("personal_access_tokens/self").await?;
        if !token["scopes"]
            .as_array()
            .is_some_and(|scopes| scopes.contains(&json!("api")))
        {
            return Err(ServiceError::lasting(
                "the token may not write through the API",
                client::SCOPES,
            ));
        }
        let expiry = token["expires_at"]
            .as_str()
            .and_then(|day| day.parse::<chrono::NaiveDate>().ok());
        let until = expiry.map(|day| format!(", until the token expires on {day}"));
        Ok(format!(
            "can write branches and merge requests{}",
            until.unwrap_or_default()
        ))
    }

    /// A status is a job in the team's own pipeline. So it is their choice, and one that is pending would keep that
    /// from ever ending.
    async fn post_status(&self, commit: &str, status: &Status) -> Result<(), ServiceError> {
        let state = match status.state {
            _ if !self.config.gitlab_statuses => return Ok(()),
            State::Pending => return Ok(()),
            State::Success => "success",
            State::Failure | State::Error => "failed",
        };
        let body = json!({"state": state, "name": STATUS_NAME, "description": status.description});
        match self
            .client
            .post::<Value>(&self.route(&format!("statuses/{commit}")).await?, body)
            .await
        {
            // The commit's branch is gone.
            Err(error) if error.is_not_found() => Ok(()),
            other => Ok(other.map(drop)?),
        }
    }
}

impl Forge for GitLab {
    fn token(&self) -> &SecretString {
        &self.client.token
    }

    fn check(&self) -> Reply<'_, String> {
        Box::pin(self.try_token())
    }

    fn base_commit(&self) -> Reply<'_, String> {
        Box::pin(self.base_tip())
    }

    fn start_branch<'a>(&'a self, name: &'a str, tests: Tests<'a>) -> Reply<'a, Branch> {
        Box::pin(branch::start(self, name, tests))
    }

    fn update_branch<'a>(&'a self, name: &'a str, tests: Tests<'a>) -> Reply<'a, Branch> {
        Box::pin(branch::update(self, name, tests))
    }

    fn pull_requests_from<'a>(&'a self, branch: &'a str) -> Reply<'a, Vec<PullRequest>> {
        Box::pin(merge_request::list(self, branch))
    }

    fn open<'a>(&'a self, branch: &'a str, proposal: &'a Proposal) -> Reply<'a, PullRequest> {
        Box::pin(merge_request::open(self, branch, proposal))
    }

    fn pull_request(&self, number: i64) -> Reply<'_, PullRequest> {
        Box::pin(merge_request::read(self, number))
    }

    fn describe<'a>(&'a self, number: i64, description: &'a str) -> Reply<'a, ()> {
        Box::pin(merge_request::describe(self, number, description))
    }

    fn triage(&self, number: i64) -> Reply<'_, ()> {
        Box::pin(merge_request::triage(self, number))
    }

    fn put_comment<'a>(&'a self, number: i64, comment: Comment<'a>) -> Reply<'a, i64> {
        Box::pin(merge_request::put_note(self, number, comment))
    }

    fn set_status<'a>(&'a self, commit: &'a str, status: &'a Status) -> Reply<'a, ()> {
        Box::pin(self.post_status(commit, status))
    }
}
