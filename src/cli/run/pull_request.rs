//! `--pr`: publishes as the server does, with the data folder in place of its database.

use std::fs;
use std::path::PathBuf;

use anyhow::{Context, anyhow};
use url::Url;

use super::remote::{Remotes, github_token, service_failure};
use crate::app::installation::{Author, Changes};
use crate::app::publish;
use crate::cli::Failure;
use crate::config::settings::Settings;
use crate::model::installation::{Config, Installation};
use crate::pipeline::Proposal;
use crate::remote::forge::{self, Credentials, Forge, Tests};
use crate::repository::Repository;
use crate::support::digest::sha256;
use crate::support::text::printable;

/// How many of a branch's earlier proposals are still known for ours.
const REMEMBERED: usize = 10;

#[derive(clap::Args)]
#[command(next_help_heading = "Pull request")]
#[group(id = "pull_request")]
pub struct Args {
    /// Open a draft pull request with the test, or update the open one. It is tested on the base branch.
    #[arg(long, conflicts_with = "dry_run")]
    pub pr: bool,
    /// The repository on GitHub [default: that of the remote `origin`]
    #[arg(long, value_name = "OWNER/NAME", requires = "pr")]
    github_repo: Option<String>,
    /// The branch to open it against [default: the repository's default]
    #[arg(long, value_name = "BRANCH", requires = "pr")]
    base_branch: Option<String>,
    /// Its labels.
    #[arg(long, value_name = "LIST", value_delimiter = ',', requires = "pr")]
    labels: Option<Vec<String>>,
    /// Whom to ask for a review: logins, and teams as ORG/TEAM.
    #[arg(long, value_name = "LIST", value_delimiter = ',', requires = "pr")]
    reviewers: Option<Vec<String>>,
    /// Whom to assign it to.
    #[arg(long, value_name = "LIST", value_delimiter = ',', requires = "pr")]
    assignees: Option<Vec<String>>,
    /// Open it as a draft [default: true]
    #[arg(long, num_args = 0..=1, default_missing_value = "true", require_equals = true, requires = "pr")]
    draft: Option<bool>,
}

pub struct Destination {
    /// The base branch's tip on GitHub. A commit of the user's own would drag its history into the pull request.
    pub commit: String,
    forge: Box<dyn Forge>,
    config: Config,
    memory: PathBuf,
}

impl Destination {
    /// Checks all that it can before the search begins.
    pub async fn find(
        args: &Args,
        remotes: &Remotes,
        repository: &Repository,
        settings: &Settings,
    ) -> Result<Self, Failure> {
        let token = github_token().ok_or_else(|| {
            Failure::input(anyhow!("--pr needs a token"))
                .hint("set GITHUB_TOKEN to one that may write contents and pull requests")
        })?;
        let from_origin = repository
            .origin()
            .await
            .and_then(|url| name_in(&url, &remotes.github_host()));
        let name = args.github_repo.clone().or(from_origin).ok_or_else(|| {
            Failure::input(anyhow!(
                "the remote `origin` is not a repository on `{}`",
                remotes.github_host()
            ))
            .hint("name it with --github-repo OWNER/NAME")
        })?;
        let changes = Changes {
            name: Some("command line".into()),
            repo: Some(name),
            github_api: Some(remotes.config.github_api.clone()),
            base_branch: args.base_branch.clone(),
            labels: args.labels.clone(),
            reviewers: args.reviewers.clone(),
            assignees: args.assignees.clone(),
            draft: args.draft,
            ..Changes::default()
        };
        let revised = changes
            .apply(&Installation::blank(), Author::Operator, settings)
            .map_err(Failure::input)?;
        let config = revised.installation.config;
        let forge = forge::connect(
            &config,
            &config.repo,
            Credentials::Token(token),
            &remotes.guard,
        )
        .await
        .map_err(service_failure)?;
        let commit = forge.base_commit().await.map_err(service_failure)?;
        if repository.commit(&commit).await.is_err() {
            return Err(Failure::input(anyhow!(
                "this clone lacks the base branch's latest commit"
            ))
            .hint("run `git fetch`"));
        }
        Ok(Self {
            commit,
            forge,
            config,
            memory: settings.create_data_dir()?.join("proposals"),
        })
    }

    /// Says where the pull request is.
    pub async fn publish(&self, proposal: &Proposal) -> Result<String, Failure> {
        let Self { forge, config, .. } = self;
        let file = self.memory.join(sha256(format!(
            "{} {} {}",
            config.github_api, config.repo, proposal.branch
        )));
        let earlier: Vec<Proposal> = fs::read(&file)
            .ok()
            .and_then(|stored| serde_json::from_slice(&stored).ok())
            .unwrap_or_default();
        // Stored first, since GitHub's answer may be lost.
        let known: Vec<_> = [proposal]
            .into_iter()
            .chain(&earlier)
            .take(REMEMBERED)
            .collect();
        fs::create_dir_all(&self.memory)
            .and_then(|()| fs::write(&file, serde_json::json!(known).to_string()))
            .with_context(|| format!("could not write `{}`", file.display()))?;

        let tests = Tests {
            latest: proposal,
            earlier: &earlier,
        };
        let published = publish::to_forge(&**forge, tests, publish::Author::CommandLine)
            .await
            .map_err(service_failure)?;
        let link = published
            .pull_request
            .context("no pull request was opened")?;
        if published.is_closed {
            return Ok(format!("{} (closed, and left so)", link.url));
        }
        if let Err(error) = forge.triage(link.number).await {
            eprintln!("warning: {}", printable(&format!("{error:#}")));
        }
        Ok(link.url)
    }
}

/// `OWNER/NAME` in a remote's web or SSH address, if that is on `host`.
fn name_in(remote: &str, host: &str) -> Option<String> {
    let as_url = if remote.contains("://") {
        remote.to_owned()
    } else {
        format!("ssh://{}", remote.replacen(':', "/", 1))
    };
    let url = Url::parse(&as_url).ok().filter(|url| {
        url.host_str()
            .is_some_and(|it| it.eq_ignore_ascii_case(host))
    })?;
    Some(
        url.path()
            .trim_matches('/')
            .trim_end_matches(".git")
            .to_owned(),
    )
}

#[cfg(test)]
mod tests {
    use super::name_in;

    #[test]
    fn the_repository_is_read_from_any_remote_on_the_right_host() {
        for remote in [
            "git@hub.test:a/b.git",
            "https://me:pw@hub.test/a/b/",
            "ssh://git@hub.test:22/a/b.git",
        ] {
            assert_eq!(name_in(remote, "hub.test").unwrap(), "a/b");
        }
        assert_eq!(name_in("git@lab.test:a/b.git", "hub.test"), None);
    }
}
