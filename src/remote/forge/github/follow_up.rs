//! Reads what has become of a pull request, and writes its comment, its commit status and its first bad commit.

use anyhow::anyhow;
use chrono::{DateTime, Utc};
use serde::Deserialize;
use serde_json::{Value, json};

use super::report::Status;
use super::{Client, Repository};
use crate::http::ServiceError;

const STATUS_CONTEXT: &str = "crashcase/sealed-test";
const ORIGIN_MARK: &str = "<!-- crashcase origin -->";
const PAGE: usize = 100;
const MOST_PAGES: usize = 30;

#[derive(Deserialize)]
struct Fields {
    state: String,
    body: Option<String>,
    head: Head,
    merged_at: Option<DateTime<Utc>>,
    merge_commit_sha: Option<String>,
}

#[derive(Deserialize)]
struct Head {
    sha: String,
}

#[derive(Deserialize)]
struct Comment {
    id: i64,
    body: Option<String>,
}

/// As it stood when it was read.
pub struct PullRequest<'a> {
    client: &'a Client,
    repository: Repository,
    number: i64,
    fields: Fields,
}

impl<'a> PullRequest<'a> {
    pub async fn read(
        client: &'a Client,
        repository: &str,
        number: i64,
    ) -> Result<Self, ServiceError> {
        let repository = Repository::read(client, repository).await?;
        let fields: Fields = client
            .get(&repository.route(&format!("pulls/{number}")))
            .await?;
        let is_id = |sha: &String| {
            matches!(sha.len(), 40 | 64) && sha.bytes().all(|byte| byte.is_ascii_hexdigit())
        };
        if !fields
            .merge_commit_sha
            .iter()
            .chain([&fields.head.sha])
            .all(is_id)
        {
            return Err(anyhow!("GitHub names a commit by something that is not its id").into());
        }
        Ok(Self {
            client,
            repository,
            number,
            fields,
        })
    }

    pub fn is_open(&self) -> bool {
        self.fields.state == "open"
    }

    /// Before a merge, `merge_commit_sha` names only a trial of one.
    pub fn merge(&self) -> Option<(&str, DateTime<Utc>)> {
        Some((
            self.fields
                .merge_commit_sha
                .as_ref()
                .unwrap_or(&self.fields.head.sha),
            self.fields.merged_at?,
        ))
    }

    /// The commit whose result counts: what landed, or what would. Absent if it was turned down.
    pub fn commit(&self) -> Option<&str> {
        self.merge()
            .map(|(commit, _)| commit)
            .or(self.is_open().then_some(&*self.fields.head.sha))
    }

    /// Gives the comment's id. `body` begins with `marker`, by which a comment whose answer was lost is found.
    pub async fn put_comment(
        &self,
        known: Option<i64>,
        marker: &str,
        body: &str,
    ) -> Result<i64, ServiceError> {
        if let Some(id) = known
            && self.edit_comment(id, body).await?
        {
            return Ok(id);
        }
        let comments = self
            .repository
            .route(&format!("issues/{}/comments", self.number));
        // Once ours has been seen, anyone can copy its marker. Before that, no one can know it.
        for page in (1..=MOST_PAGES).filter(|_| known.is_none()) {
            let listed: Vec<Comment> = self
                .client
                .get(&format!("{comments}?per_page={PAGE}&page={page}"))
                .await?;
            if let Some(ours) = listed.iter().find(|it| {
                it.body
                    .as_ref()
                    .is_some_and(|body| body.starts_with(marker))
            }) && self.edit_comment(ours.id, body).await?
            {
                return Ok(ours.id);
            }
            if listed.len() < PAGE {
                break;
            }
        }
        Ok(self
            .client
            .post::<Comment>(&comments, json!({"body": body}))
            .await?
            .id)
    }

    /// False if someone has deleted it.
    async fn edit_comment(&self, id: i64, body: &str) -> Result<bool, ServiceError> {
        let route = self.repository.route(&format!("issues/comments/{id}"));
        match self
            .client
            .patch::<Value>(&route, json!({"body": body}))
            .await
        {
            Err(error) if error.is_not_found() => Ok(false),
            other => Ok(other.map(|_| true)?),
        }
    }

    pub async fn set_status(&self, commit: &str, status: &Status) -> Result<(), ServiceError> {
        let body = json!({"state": status.state, "context": STATUS_CONTEXT, "description": status.description});
        match self
            .client
            .post::<Value>(&self.repository.route(&format!("statuses/{commit}")), body)
            .await
        {
            Err(error) if error.says("not accessible") => Err(ServiceError::lasting(
                "GitHub refused the commit status",
                "give the token or the App write access to commit statuses",
            )),
            other => Ok(other.map(drop)?),
        }
    }

    pub async fn name_origin(&self, commit: &str) -> Result<(), ServiceError> {
        let body = self.fields.body.as_deref().unwrap_or_default();
        if self.is_open() && !body.contains(ORIGIN_MARK) {
            let body = format!("{}{}", body.trim_end(), origin_note(commit));
            let route = self.repository.route(&format!("pulls/{}", self.number));
            self.client
                .patch::<Value>(&route, json!({"body": body}))
                .await?;
        }
        Ok(())
    }
}

fn origin_note(commit: &str) -> String {
    format!(
        "\n\n{ORIGIN_MARK}\n\n**First bad commit:** {commit}. The test is red on it, and its parent does not crash."
    )
}

/// The description as it was published, if all that has been added since is our note.
pub(super) fn without_origin(body: &str) -> &str {
    let (published, note) = body.split_at(body.rfind(&format!("\n\n{ORIGIN_MARK}")).unwrap_or(0));
    let commit = note
        .split(|character: char| !character.is_ascii_hexdigit())
        .find(|word| word.len() >= 40);
    if commit.is_some_and(|commit| note == origin_note(commit)) {
        published
    } else {
        body
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_persons_words_after_our_note_make_the_description_theirs() {
        let noted = format!("Ours.{}", origin_note(&"a".repeat(40)));
        let edited = format!("{noted} I doubt that.");

        assert_eq!(
            [&*noted, &edited, "Ours."].map(without_origin),
            ["Ours.", &edited, "Ours."]
        );
    }
}
