//! Finds, opens and reads pull requests, and writes their comments and commit statuses.

use anyhow::anyhow;
use chrono::{DateTime, Utc};
use serde::Deserialize;
use serde_json::{Value, json};

use super::GitHub;
use crate::http::{ServiceError, encode};
use crate::pipeline::Proposal;
use crate::remote::forge::report::{State, Status};
use crate::remote::forge::{Comment, PullRequest};

const STATUS_CONTEXT: &str = "crashcase/sealed-test";
const PAGE: usize = 100;
const MOST_PAGES: usize = 30;

#[derive(Deserialize)]
struct Fields {
    number: i64,
    html_url: String,
    state: String,
    body: Option<String>,
    head: Head,
    merged_at: Option<DateTime<Utc>>,
    /// Before a merge, it names only a trial of one.
    merge_commit_sha: Option<String>,
}

#[derive(Deserialize)]
struct Head {
    #[serde(rename = "ref")]
    branch: String,
    #[serde(default)]
    sha: String,
    repo: Option<HeadRepository>,
}

#[derive(Deserialize)]
struct HeadRepository {
    id: u64,
}

#[derive(Deserialize)]
struct Posted {
    id: i64,
    body: Option<String>,
}

impl Fields {
    fn understand(self) -> Result<PullRequest, ServiceError> {
        if !self.html_url.starts_with("http") {
            return Err(anyhow!("GitHub names no address for the pull request").into());
        }
        let landed = self.merge_commit_sha.unwrap_or(self.head.sha.clone());
        Ok(PullRequest {
            number: self.number,
            url: self.html_url,
            is_open: self.state == "open",
            description: self.body.unwrap_or_default(),
            head_commit: self.head.sha,
            merged: self.merged_at.map(|time| (landed, time)),
        })
    }
}

pub async fn list(github: &GitHub, branch: &str) -> Result<Vec<PullRequest>, ServiceError> {
    let repository = github.repository().await?;
    let owner = repository.full_name.split('/').next().unwrap_or_default();
    let head = encode(&format!("{owner}:{branch}"));
    let route = format!("pulls?head={head}&state=all&per_page={PAGE}");
    // GitHub ignores a filter that it does not understand.
    let is_from_branch = |Fields { head, .. }: &Fields| {
        head.branch == branch && head.repo.as_ref().is_none_or(|it| it.id == repository.id)
    };
    let listed = github.list::<Fields>(&route).await?.0.into_iter();
    listed
        .filter(is_from_branch)
        .map(Fields::understand)
        .collect()
}

pub async fn open(
    github: &GitHub,
    branch: &str,
    proposal: &Proposal,
) -> Result<PullRequest, ServiceError> {
    let request = json!({
        "title": proposal.title,
        "head": branch,
        "base": github.base_branch().await?,
        "body": proposal.description,
        "draft": github.config.draft,
    });
    match github.post::<Fields>("pulls", request).await {
        Err(error) if error.says("already exists") => {
            let unlisted = || anyhow!("GitHub does not list the pull request that it says exists");
            let newest = list(github, branch).await?.into_iter().next();
            Ok(newest.ok_or_else(unlisted)?)
        }
        other => other?.understand(),
    }
}

pub async fn read(github: &GitHub, number: i64) -> Result<PullRequest, ServiceError> {
    let fields: Fields = github.get(&format!("pulls/{number}")).await?;
    let is_id = |sha: &String| {
        matches!(sha.len(), 40 | 64) && sha.bytes().all(|byte| byte.is_ascii_hexdigit())
    };
    if !is_id(&fields.head.sha) || !fields.merge_commit_sha.iter().all(is_id) {
        return Err(anyhow!("GitHub names a commit by something that is not its id").into());
    }
    fields.understand()
}

pub async fn put_comment(
    github: &GitHub,
    number: i64,
    comment: Comment<'_>,
) -> Result<i64, ServiceError> {
    let comments = format!("issues/{number}/comments");
    // Once ours has been seen, anyone can copy its marker. Before that, no one can know it.
    let id = match comment.id {
        Some(id) => Some(id),
        None => find_comment(github, &comments, comment.marker).await?,
    };
    let body = json!({"body": comment.text});
    if let Some(id) = id {
        let route = format!("issues/comments/{id}");
        match github.patch(&route, body.clone()).await {
            // Someone has deleted it.
            Err(error) if error.is_not_found() => {}
            other => return Ok(other.map(|()| id)?),
        }
    }
    Ok(github.post::<Posted>(&comments, body).await?.id)
}

async fn find_comment(
    github: &GitHub,
    comments: &str,
    marker: &str,
) -> Result<Option<i64>, ServiceError> {
    for page in 1..=MOST_PAGES {
        let route = format!("{comments}?per_page={PAGE}&page={page}");
        let (listed, count) = github.list::<Posted>(&route).await?;
        let is_ours = |it: &&Posted| it.body.as_ref().is_some_and(|it| it.starts_with(marker));
        if let Some(ours) = listed.iter().find(is_ours) {
            return Ok(Some(ours.id));
        }
        if count < PAGE {
            break;
        }
    }
    Ok(None)
}

pub async fn set_status(
    github: &GitHub,
    commit: &str,
    status: &Status,
) -> Result<(), ServiceError> {
    let state = match status.state {
        State::Success => "success",
        State::Pending => "pending",
        State::Failure => "failure",
        State::Error => "error",
    };
    let body =
        json!({"state": state, "context": STATUS_CONTEXT, "description": status.description});
    let route = format!("statuses/{commit}");
    match github.post::<Value>(&route, body).await {
        Err(error) if error.says("not accessible") => Err(ServiceError::lasting(
            "GitHub refused the commit status",
            "give the token or the App write access to commit statuses",
        )),
        other => Ok(other.map(drop)?),
    }
}
