//! Finds, opens and reads merge requests, and writes their notes, labels and reviewers.

use anyhow::anyhow;
use chrono::{DateTime, Utc};
use serde::Deserialize;
use serde_json::{Value, json};

use super::GitLab;
use crate::http::{ServiceError, encode};
use crate::pipeline::Proposal;
use crate::remote::forge::{Comment, PullRequest};
use crate::support::text::shorten;

const LONGEST_TITLE: usize = 250;
/// GitLab runs a line that begins with a slash as a command, and older versions do so even in a block of code.
const COMMAND: &str = "\n/";
const DISARMED: &str = "\n\u{200b}/";

#[derive(Deserialize)]
struct Fields {
    iid: i64,
    web_url: String,
    state: String,
    description: Option<String>,
    source_branch: String,
    source_project_id: Option<u64>,
    /// It may lag just after the merge request was opened.
    sha: Option<String>,
    merged_at: Option<DateTime<Utc>>,
    updated_at: Option<DateTime<Utc>>,
    merge_commit_sha: Option<String>,
    squash_commit_sha: Option<String>,
}

#[derive(Deserialize)]
struct Note {
    id: i64,
    body: String,
    author: User,
}

#[derive(Deserialize, PartialEq)]
struct User {
    id: u64,
}

impl Fields {
    fn understand(self) -> Result<PullRequest, ServiceError> {
        if !self.web_url.starts_with("http") {
            return Err(anyhow!("GitLab names no address for the merge request").into());
        }
        let head_commit = self.sha.unwrap_or_default();
        // A fast-forward makes no commit of its own.
        let landed = self
            .merge_commit_sha
            .or(self.squash_commit_sha)
            .unwrap_or(head_commit.clone());
        let merged_at = self
            .merged_at
            .or(self.updated_at)
            .filter(|_| self.state == "merged");
        Ok(PullRequest {
            number: self.iid,
            url: self.web_url,
            is_open: matches!(&*self.state, "opened" | "locked"),
            description: self
                .description
                .unwrap_or_default()
                .replace(DISARMED, COMMAND),
            head_commit,
            merged: merged_at.map(|time| (landed, time)),
        })
    }
}

pub async fn list(gitlab: &GitLab, branch: &str) -> Result<Vec<PullRequest>, ServiceError> {
    let route = gitlab
        .route(&format!(
            "merge_requests?source_branch={}&state=all",
            encode(branch)
        ))
        .await?;
    let own = Some(gitlab.project().await?.id);
    let listed = gitlab.client.list::<Fields>(&route).await?.into_iter();
    // A fork's branch of that name is listed too.
    let from_branch = listed.filter(|it| it.source_branch == branch && it.source_project_id == own);
    from_branch.map(Fields::understand).collect()
}

pub async fn open(
    gitlab: &GitLab,
    branch: &str,
    proposal: &Proposal,
) -> Result<PullRequest, ServiceError> {
    let mark = if gitlab.config.draft { "Draft: " } else { "" };
    let request = json!({
        "source_branch": branch,
        "target_branch": gitlab.base_branch().await?,
        "title": shorten(&format!("{mark}{}", proposal.title), LONGEST_TITLE),
        "description": without_commands(&proposal.description),
    });
    match gitlab
        .client
        .post::<Fields>(&gitlab.route("merge_requests").await?, request)
        .await
    {
        Err(error) if error.says("already exists") => {
            let newest = list(gitlab, branch).await?.into_iter().next();
            Ok(newest.ok_or_else(|| {
                anyhow!("GitLab does not list the merge request that it says exists")
            })?)
        }
        other => other?.understand(),
    }
}

pub async fn read(gitlab: &GitLab, number: i64) -> Result<PullRequest, ServiceError> {
    let read = gitlab
        .client
        .get::<Fields>(&route(gitlab, number).await?)
        .await?
        .understand()?;
    let is_id = |sha: &str| {
        matches!(sha.len(), 40 | 64) && sha.bytes().all(|byte| byte.is_ascii_hexdigit())
    };
    if !read.commit().is_none_or(is_id) {
        return Err(anyhow!("GitLab does not name the merge request's commit").into());
    }
    Ok(read)
}

/// With no title, which would make a draft of it again.
pub async fn describe(gitlab: &GitLab, number: i64, description: &str) -> Result<(), ServiceError> {
    let change = json!({"description": without_commands(description)});
    Ok(gitlab
        .client
        .put(&route(gitlab, number).await?, change)
        .await
        .map(drop)?)
}

pub async fn put_note(
    gitlab: &GitLab,
    number: i64,
    comment: Comment<'_>,
) -> Result<i64, ServiceError> {
    let (client, notes) = (&gitlab.client, route(gitlab, number).await? + "/notes");
    let mut id = comment.id;
    if id.is_none() {
        let own: User = client.get("user").await?;
        let listed = client.list::<Note>(&format!("{notes}?sort=asc")).await?;
        id = listed
            .iter()
            .find(|note| note.author == own && note.body.starts_with(comment.marker))
            .map(|note| note.id);
    }
    let body = json!({"body": without_commands(comment.text)});
    if let Some(id) = id {
        match client.put(&format!("{notes}/{id}"), body.clone()).await {
            // Someone has deleted it.
            Err(error) if error.is_not_found() => {}
            other => return Ok(other.map(|_| id)?),
        }
    }
    Ok(client.post::<Note>(&notes, body).await?.id)
}

pub async fn triage(gitlab: &GitLab, number: i64) -> Result<(), ServiceError> {
    let (client, config, route) = (&gitlab.client, &gitlab.config, route(gitlab, number).await?);
    let roles = [
        ("assignees", "assignee_ids", &config.assignees),
        ("reviewers", "reviewer_ids", &config.reviewers),
    ];
    if config.labels.is_empty() && roles.iter().all(|(.., names)| names.is_empty()) {
        return Ok(());
    }
    let users = |fields: &Value, role: &str| fields[role].as_array().cloned().unwrap_or_default();
    let (present, mut change) = (
        client.get::<Value>(&route).await?,
        json!({"add_labels": config.labels}),
    );
    for (role, key, names) in roles.into_iter().filter(|(.., names)| !names.is_empty()) {
        // The list replaces the present one.
        let mut ids: Vec<u64> = users(&present, role)
            .iter()
            .filter_map(|user| user["id"].as_u64())
            .collect();
        for name in names {
            let found: Vec<User> = client
                .get(&format!("users?username={}", encode(name)))
                .await?;
            ids.extend(
                found
                    .first()
                    .map(|user| user.id)
                    .filter(|id| !ids.contains(id)),
            );
        }
        change[key] = json!(ids);
    }
    let changed = client.put(&route, change).await?;
    let mut dropped = Vec::new();
    for (role, _, names) in roles {
        let taken = users(&changed, role);
        let is_taken = |name: &&String| {
            taken.iter().any(|user| {
                user["username"]
                    .as_str()
                    .is_some_and(|it| it.eq_ignore_ascii_case(name))
            })
        };
        dropped.extend(
            names
                .iter()
                .filter(|name| !is_taken(name))
                .map(|name| format!("`{name}` among the {role}")),
        );
    }
    if dropped.is_empty() {
        return Ok(());
    }
    Err(ServiceError::lasting(
        format!("GitLab did not take {}", dropped.join(", or ")),
        "name members of the project; GitLab has no teams, and without a paid plan takes only one of each",
    ))
}

async fn route(gitlab: &GitLab, number: i64) -> Result<String, ServiceError> {
    Ok(gitlab.route(&format!("merge_requests/{number}")).await?)
}

/// GitLab drops carriage returns before it looks for commands.
fn without_commands(text: &str) -> String {
    format!("\n{}", text.replace('\r', "")).replace(COMMAND, DISARMED)[1..].to_owned()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::support::seeded;

    proptest! {
        #![proptest_config(seeded::config(300))]

        #[test]
        fn no_line_is_a_command_and_the_text_reads_back(text in seeded::text_from(&["/close", "/", "\n", "\r", "```", "a"])) {
            let sent = without_commands(&text);
            prop_assert!(!sent.replace('\r', "").lines().any(|line| line.starts_with('/')));
            prop_assert_eq!(sent.replace('\u{200b}', ""), text.replace(['\r', '\u{200b}'], ""));
        }
    }
}
