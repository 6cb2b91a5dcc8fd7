//! `--pr`: publishes as the server does, with the data folder in place of its database.

use std::fs;
use std::path::PathBuf;

use anyhow::{Context, anyhow};
use url::Url;

use super::remote::{Remotes, github_token, host_of, service_failure};
use crate::app::installation::{Author, Changes};
use crate::app::publish;
use crate::cli::Failure;
use crate::config::settings::{Settings, variable};
use crate::http::Guard;
use crate::model::installation::{Config, Installation};
use crate::pipeline::Proposal;
use crate::remote::forge::{self, Credentials, Forge, Tests};
use crate::repository::Repository;
use crate::support::digest::sha256;
use crate::support::text::printable;

const HOSTED_GITLAB: &str = "https://gitlab.com";
/// How many of a branch's earlier proposals are still known for ours.
const REMEMBERED: usize = 10;

#[derive(clap::Args)]
#[command(next_help_heading = "Pull request")]
#[group(id = "pull_request")]
pub struct Args {
    /// The repository on GitHub, or the project on GitLab [default: that of the remote `origin`]
    #[arg(long, value_name = "OWNER/NAME", visible_alias = "gitlab-project")]
    github_repo: Option<String>,
    /// Open it on this GitLab, with GITLAB_TOKEN [default: GITLAB_URL, or gitlab.com if `origin` is there]
    #[arg(long, value_name = "URL")]
    gitlab_url: Option<String>,
    /// The branch to open it against [default: the repository's default]
    #[arg(long, value_name = "BRANCH")]
    base_branch: Option<String>,
    /// Its labels.
    #[arg(long, value_name = "LIST", value_delimiter = ',')]
    labels: Option<Vec<String>>,
    /// Whom to ask for a review: logins, and teams as ORG/TEAM.
    #[arg(long, value_name = "LIST", value_delimiter = ',')]
    reviewers: Option<Vec<String>>,
    /// Whom to assign it to.
    #[arg(long, value_name = "LIST", value_delimiter = ',')]
    assignees: Option<Vec<String>>,
    /// Open it as a draft [default: true]
    #[arg(long, num_args = 0..=1, default_missing_value = "true", require_equals = true)]
    draft: Option<bool>,
}

pub struct Destination {
    /// The base branch's tip on the forge. A commit of the user's own would drag its history into the pull request.
    pub commit: String,
    pub forge: Box<dyn Forge>,
    pub config: Config,
    pub guard: Guard,
    memory: PathBuf,
}

impl Destination {
    /// Checks all that it can before the search begins.
    pub async fn find(
        asker: &str,
        args: &Args,
        remotes: &Remotes,
        repository: &Repository,
        settings: &Settings,
    ) -> Result<Self, Failure> {
        let origin = repository.origin().await.unwrap_or_default();
        let hosted = name_in(&origin, HOSTED_GITLAB).map(|_| HOSTED_GITLAB.to_owned());
        let gitlab_url = args
            .gitlab_url
            .clone()
            .or_else(|| variable("GITLAB_URL"))
            .or(hosted);
        let (token, hint) = match gitlab_url {
            Some(_) => (
                variable("GITLAB_TOKEN").map(Into::into),
                "set GITLAB_TOKEN to one with the Developer role and the scope `api`",
            ),
            None => (
                github_token(),
                "set GITHUB_TOKEN to one that may write contents and pull requests",
            ),
        };
        let token =
            token.ok_or_else(|| Failure::input(anyhow!("{asker} needs a token")).hint(hint))?;
        let base = gitlab_url
            .clone()
            .unwrap_or(format!("https://{}", remotes.github_host()));
        let name = args
            .github_repo
            .clone()
            .or(name_in(&origin, &base))
            .ok_or_else(|| {
                Failure::input(anyhow!(
                    "the remote `origin` is not a repository on `{}`",
                    host_of(&base)
                ))
                .hint("name it with --github-repo OWNER/NAME")
            })?;
        let changes = Changes {
            name: Some("command line".into()),
            repo: Some(name),
            github_api: Some(remotes.config.github_api.clone()),
            gitlab_url,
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
        let (guard, config) = (
            revised.installation.guard(settings),
            revised.installation.config,
        );
        let forge = forge::connect(&config, &config.repo, Credentials::Token(token), &guard)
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
            guard,
            memory: settings.create_data_dir()?.join("proposals"),
        })
    }

    /// Says where the pull request is.
    pub async fn publish(&self, proposal: &Proposal) -> Result<String, Failure> {
        let Self { forge, config, .. } = self;
        let file = self.memory.join(sha256(format!(
            "{} {} {}",
            config.gitlab_url.as_ref().unwrap_or(&config.github_api),
            config.repo,
            proposal.branch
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

/// The repository's path in a remote's web or SSH address, if that is on the server at `base`.
fn name_in(remote: &str, base: &str) -> Option<String> {
    let base = Url::parse(base).ok()?;
    let host = base.host_str()?;
    let as_url = if remote.contains("://") {
        remote.to_owned()
    } else {
        format!("ssh://{}", remote.replacen(':', "/", 1))
    };
    let url = Url::parse(&as_url).ok().filter(|url| {
        url.host_str()
            .is_some_and(|it| it.eq_ignore_ascii_case(host))
    })?;
    // A server's own path is in its web addresses only.
    let under = url
        .path()
        .strip_prefix(base.path())
        .filter(|_| url.scheme() != "ssh");
    Some(
        under
            .unwrap_or(url.path())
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
            assert_eq!(name_in(remote, "https://hub.test").unwrap(), "a/b");
        }
        assert_eq!(name_in("git@lab.test:a/b.git", "https://hub.test"), None);
        assert_eq!(
            name_in("https://lab.test/git/a/b/c.git", "https://lab.test/git").unwrap(),
            "a/b/c"
        );
    }
}
