//! Opens the pull request, or brings the open one up to date.
//!
//! None of these writes has an idempotency key, and any of them may succeed with its answer lost. So each try looks
//! before it writes. Of the writes, only the branch and the pull request can be seen, and GitHub refuses a second
//! of either, which also settles a race between two workers.

mod app;
mod branch;
mod client;
mod follow_up;
pub mod report;
mod triage;

use anyhow::anyhow;
use branch::Branch;
use client::ApiError;
use serde::Deserialize;
use serde_json::{Value, json};

pub use app::{app_jwt, app_token};
pub use branch::base_commit;
pub use client::Client;
pub use follow_up::PullRequest;
pub use triage::{triage, wants_triage};

use super::branch_taken;
use crate::http::{ServiceError, encode};
use crate::model::installation::Config;
use crate::model::publication::Publication;
use crate::pipeline::Proposal;

#[derive(Deserialize)]
struct Repository {
    id: u64,
    full_name: String,
    default_branch: String,
    #[serde(default)]
    archived: bool,
}

#[derive(Deserialize)]
struct Listed {
    number: u64,
    html_url: String,
    state: String,
    body: Option<String>,
    head: Head,
}

#[derive(Deserialize)]
struct Head {
    #[serde(rename = "ref")]
    branch: String,
    repo: Option<HeadRepository>,
}

#[derive(Deserialize)]
struct HeadRepository {
    id: u64,
}

impl Repository {
    /// A renamed repository redirects reads but not writes, so all else goes by the name that it has now.
    async fn read(client: &Client, name: &str) -> Result<Self, ApiError> {
        client.get(&format!("/repos/{name}")).await
    }

    fn route(&self, tail: &str) -> String {
        format!("/repos/{}/{tail}", self.full_name)
    }
}

/// `earlier` are the proposals of the run's earlier verdicts, which are ours to replace.
pub async fn publish(
    client: &Client,
    config: &Config,
    name: &str,
    proposal: &Proposal,
    earlier: &[Proposal],
) -> Result<Publication, ServiceError> {
    let repository = Repository::read(client, name).await?;
    let (base_branch, draft) = (config.base_branch_of(name), config.draft);
    let publisher = Publisher {
        client,
        repository,
        base_branch,
        draft,
        proposal,
        earlier,
    };
    let pull_request = match publisher.find_pull_request().await? {
        Some(existing) => {
            if existing.state == "open" && !earlier.is_empty() {
                publisher.update(&existing).await?;
            }
            existing
        }
        None if publisher.ensure_branch().await? == Branch::HoldsTheTest => {
            publisher.open_pull_request().await?
        }
        None => return Err(branch_taken(&proposal.branch)),
    };
    Ok(Publication {
        branch: Some(proposal.branch.clone()),
        is_closed: pull_request.state != "open",
        pull_request_url: Some(pull_request.html_url).filter(|url| url.starts_with("http")),
    })
}

/// GitHub tells no one what a fine-grained token may do, so this tries: the blob is in no commit, and the request
/// for a pull request is empty.
pub async fn check(client: &Client, name: &str) -> Result<String, ServiceError> {
    let repository = Repository::read(client, name).await?;
    if repository.archived {
        return Err(ServiceError::lasting(
            "the repository is archived",
            "unarchive the repository",
        ));
    }
    client
        .post::<Value>(
            &repository.route("git/blobs"),
            json!({"content": "crashcase\n"}),
        )
        .await?;
    match client
        .post::<Value>(&repository.route("pulls"), json!({}))
        .await
    {
        Err(error) if error.status() != Some(422) => Err(error.into()),
        _ => Ok("can write contents and pull requests".into()),
    }
}

struct Publisher<'a> {
    client: &'a Client,
    repository: Repository,
    base_branch: Option<&'a str>,
    draft: bool,
    proposal: &'a Proposal,
    earlier: &'a [Proposal],
}

impl Publisher<'_> {
    fn base(&self) -> &str {
        self.base_branch.unwrap_or(&self.repository.default_branch)
    }

    /// Closed ones count, or a pull request that a person has turned down would come back.
    async fn find_pull_request(&self) -> Result<Option<Listed>, ApiError> {
        let owner = self
            .repository
            .full_name
            .split('/')
            .next()
            .unwrap_or_default();
        let head = encode(&format!("{owner}:{}", self.proposal.branch));
        let found: Vec<Listed> = self
            .client
            .get(
                &self
                    .repository
                    .route(&format!("pulls?head={head}&state=all&per_page=100")),
            )
            .await?;
        // GitHub ignores a filter that it does not understand.
        Ok(found.into_iter().find(|Listed { head, .. }| {
            head.branch == self.proposal.branch
                && head
                    .repo
                    .as_ref()
                    .is_none_or(|repo| repo.id == self.repository.id)
        }))
    }

    /// The description names the test's digest, so the two change together, and only if no person has touched either.
    async fn update(&self, pull_request: &Listed) -> Result<(), ServiceError> {
        let body =
            follow_up::without_origin(pull_request.body.as_deref().unwrap_or_default().trim_end());
        let is_ours = self
            .earlier
            .iter()
            .any(|earlier| earlier.description.trim_end() == body);
        if is_ours && self.ensure_branch().await? == Branch::HoldsTheTest {
            let route = self
                .repository
                .route(&format!("pulls/{}", pull_request.number));
            self.client
                .patch::<Value>(&route, json!({"body": self.proposal.description}))
                .await?;
        }
        Ok(())
    }

    async fn open_pull_request(&self) -> Result<Listed, ServiceError> {
        let request = json!({
            "title": self.proposal.title,
            "head": self.proposal.branch,
            "base": self.base(),
            "body": self.proposal.description,
            "draft": self.draft,
        });
        match self
            .client
            .post(&self.repository.route("pulls"), request)
            .await
        {
            Err(error) if error.says("already exists") => {
                let unlisted =
                    || anyhow!("GitHub does not list the pull request that it says exists").into();
                self.find_pull_request().await?.ok_or_else(unlisted)
            }
            other => Ok(other?),
        }
    }
}
