//! GitHub and GitHub Enterprise Server.
//!
//! None of its writes has an idempotency key, so each try looks before it writes. Of a publication's writes only the
//! branch and the pull request can be seen, and GitHub refuses a second of either, which also settles a race between
//! two workers.

mod app;
mod branch;
mod client;
mod pull_request;
mod triage;

use client::{ApiError, Client};
use secrecy::SecretString;
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use tokio::sync::OnceCell;

pub use app::app_jwt;

use super::report::Status;
use super::{Branch, Comment, Credentials, Forge, PullRequest, Reply, Tests};
use crate::http::{Guard, ServiceError};
use crate::model::installation::Config;
use crate::pipeline::Proposal;

pub struct GitHub {
    client: Client,
    config: Config,
    name: String,
    repository: OnceCell<Repository>,
}

#[derive(Deserialize)]
struct Repository {
    id: u64,
    full_name: String,
    default_branch: String,
    #[serde(default)]
    archived: bool,
}

impl GitHub {
    pub async fn connect(
        config: &Config,
        name: &str,
        credentials: Credentials,
        guard: &Guard,
    ) -> Result<Self, ServiceError> {
        let token = match credentials {
            Credentials::Token(token) => token,
            Credentials::App { id, key } => app::token(config, guard, &id, &key, name).await?,
        };
        Ok(Self {
            client: Client::new(&config.github_api, guard, token).await?,
            config: config.clone(),
            name: name.to_owned(),
            repository: OnceCell::new(),
        })
    }

    async fn repository(&self) -> Result<&Repository, ApiError> {
        let route = format!("/repos/{}", self.name);
        self.repository
            .get_or_try_init(|| self.client.get(&route))
            .await
    }

    /// A renamed repository redirects reads but not writes, so requests go by the name that it has now.
    async fn route(&self, tail: &str) -> Result<String, ApiError> {
        let name = &self.repository().await?.full_name;
        Ok(format!("/repos/{name}/{tail}"))
    }

    async fn get<T: DeserializeOwned>(&self, tail: &str) -> Result<T, ApiError> {
        self.client.get(&self.route(tail).await?).await
    }

    /// The items that can be read, and how many there were.
    async fn list<T: DeserializeOwned>(&self, tail: &str) -> Result<(Vec<T>, usize), ApiError> {
        let items: Vec<Value> = self.get(tail).await?;
        let read = items.iter().filter_map(|item| T::deserialize(item).ok());
        Ok((read.collect(), items.len()))
    }

    async fn post<T: DeserializeOwned>(&self, tail: &str, body: Value) -> Result<T, ApiError> {
        self.client.post(&self.route(tail).await?, body).await
    }

    async fn patch(&self, tail: &str, body: Value) -> Result<(), ApiError> {
        let route = self.route(tail).await?;
        self.client.patch::<Value>(&route, body).await.map(drop)
    }

    async fn base_branch(&self) -> Result<&str, ApiError> {
        let default = &self.repository().await?.default_branch;
        Ok(self.config.base_branch_of(&self.name).unwrap_or(default))
    }

    /// GitHub tells no one what a fine-grained token may do, so this tries: the blob is in no commit, and the request
    /// for a pull request is empty.
    async fn try_writing(&self) -> Result<String, ServiceError> {
        if self.repository().await?.archived {
            return Err(ServiceError::lasting(
                "the repository is archived",
                "unarchive the repository",
            ));
        }
        self.post::<Value>("git/blobs", json!({"content": "crashcase\n"}))
            .await?;
        match self.post::<Value>("pulls", json!({})).await {
            Err(error) if error.status() != Some(422) => Err(error.into()),
            _ => Ok("can write contents and pull requests".into()),
        }
    }
}

impl Forge for GitHub {
    fn token(&self) -> &SecretString {
        &self.client.token
    }

    fn check(&self) -> Reply<'_, String> {
        Box::pin(self.try_writing())
    }

    fn base_commit(&self) -> Reply<'_, String> {
        Box::pin(branch::base_tip(self))
    }

    fn start_branch<'a>(&'a self, name: &'a str, tests: Tests<'a>) -> Reply<'a, Branch> {
        Box::pin(branch::start(self, name, tests))
    }

    fn update_branch<'a>(&'a self, name: &'a str, tests: Tests<'a>) -> Reply<'a, Branch> {
        Box::pin(branch::update(self, name, tests))
    }

    fn pull_requests_from<'a>(&'a self, branch: &'a str) -> Reply<'a, Vec<PullRequest>> {
        Box::pin(pull_request::list(self, branch))
    }

    fn open<'a>(&'a self, branch: &'a str, proposal: &'a Proposal) -> Reply<'a, PullRequest> {
        Box::pin(pull_request::open(self, branch, proposal))
    }

    fn pull_request(&self, number: i64) -> Reply<'_, PullRequest> {
        Box::pin(pull_request::read(self, number))
    }

    fn describe<'a>(&'a self, number: i64, description: &'a str) -> Reply<'a, ()> {
        Box::pin(async move {
            let change = json!({"body": description});
            Ok(self.patch(&format!("pulls/{number}"), change).await?)
        })
    }

    fn triage(&self, number: i64) -> Reply<'_, ()> {
        Box::pin(triage::apply(self, number))
    }

    fn put_comment<'a>(&'a self, number: i64, comment: Comment<'a>) -> Reply<'a, i64> {
        Box::pin(pull_request::put_comment(self, number, comment))
    }

    fn set_status<'a>(&'a self, commit: &'a str, status: &'a Status) -> Reply<'a, ()> {
        Box::pin(pull_request::set_status(self, commit, status))
    }
}
