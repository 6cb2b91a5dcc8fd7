//! An installation: one error tracker, the repositories of its projects, and what to do with a test.

use std::path::Path;

use secrecy::SecretString;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;
use uuid::Uuid;

use super::sighting::{Sighting, is_supported};
use crate::config::settings::Settings;
use crate::http::Guard;

#[derive(Debug, Clone, sqlx::FromRow)]
pub struct Installation {
    pub id: Uuid,
    #[sqlx(json)]
    pub config: Config,
    /// Which are stored, not their values.
    pub secrets: Vec<Secret>,
    pub trusted_origins: Vec<String>,
    /// Rises with every change.
    pub revision: i32,
}

/// Stored as JSON, so a new field needs a default and an old one keeps its name.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(default)]
pub struct Config {
    pub name: String,
    pub repo: String,
    pub github_api: String,
    pub clone_url: Option<String>,
    pub github_app_id: Option<String>,
    /// Where it is set, the repositories are there and not on GitHub.
    pub gitlab_url: Option<String>,
    pub gitlab_statuses: bool,
    pub tracker: TrackerKind,
    pub sentry_url: String,
    pub sentry_org: Option<String>,
    pub projects: Vec<String>,
    pub environments: Vec<String>,
    pub levels: Vec<String>,
    pub poll_minutes: u32,
    pub daily_cap: u32,
    pub base_branch: Option<String>,
    pub labels: Vec<String>,
    pub reviewers: Vec<String>,
    pub assignees: Vec<String>,
    pub draft: bool,
    pub xfail: bool,
    pub dry_run: bool,
    pub sentry_comment: bool,
    pub narrative: Option<String>,
    pub drata_url: String,
    pub drata_workspace: Option<String>,
    pub drata_owner: Option<String>,
    pub drata_controls: Vec<String>,
    pub vanta_url: String,
    pub vanta_client_id: Option<String>,
    pub vanta_document: Option<String>,
    pub vanta_submit: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, ToSchema, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum TrackerKind {
    Sentry,
    Glitchtip,
    Bugsink,
}

impl TrackerKind {
    pub fn title(self) -> &'static str {
        match self {
            Self::Sentry => "Sentry",
            Self::Glitchtip => "GlitchTip",
            Self::Bugsink => "Bugsink",
        }
    }
}

/// Its name is stored, and is part of the ciphertext's binding: never rename one.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, ToSchema, sqlx::Type, clap::ValueEnum)]
#[serde(rename_all = "snake_case")]
#[sqlx(type_name = "text", rename_all = "snake_case")]
#[value(rename_all = "snake_case")]
#[expect(
    clippy::enum_variant_names,
    reason = "each is the name of its variable"
)]
pub enum Secret {
    SentryClientSecret,
    SentryAuthToken,
    GithubToken,
    GithubAppKey,
    GithubWebhookSecret,
    GitlabToken,
    GitlabWebhookSecret,
    SlackWebhookUrl,
    DrataApiKey,
    VantaClientSecret,
}

impl Secret {
    pub fn name(self) -> &'static str {
        match self {
            Self::SentryClientSecret => "sentry_client_secret",
            Self::SentryAuthToken => "sentry_auth_token",
            Self::GithubToken => "github_token",
            Self::GithubAppKey => "github_app_key",
            Self::GithubWebhookSecret => "github_webhook_secret",
            Self::GitlabToken => "gitlab_token",
            Self::GitlabWebhookSecret => "gitlab_webhook_secret",
            Self::SlackWebhookUrl => "slack_webhook_url",
            Self::DrataApiKey => "drata_api_key",
            Self::VantaClientSecret => "vanta_client_secret",
        }
    }
}

impl Default for Config {
    fn default() -> Self {
        Self {
            name: String::new(),
            repo: String::new(),
            github_api: "https://api.github.com".into(),
            clone_url: None,
            github_app_id: None,
            gitlab_url: None,
            gitlab_statuses: false,
            tracker: TrackerKind::Sentry,
            sentry_url: "https://sentry.io".into(),
            sentry_org: None,
            projects: Vec::new(),
            environments: Vec::new(),
            levels: Vec::new(),
            poll_minutes: 5,
            daily_cap: 50,
            base_branch: None,
            labels: Vec::new(),
            reviewers: Vec::new(),
            assignees: Vec::new(),
            draft: true,
            xfail: false,
            dry_run: false,
            sentry_comment: true,
            narrative: None,
            drata_url: "https://public-api.drata.com/public/v2".into(),
            drata_workspace: None,
            drata_owner: None,
            drata_controls: Vec::new(),
            vanta_url: "https://api.vanta.com".into(),
            vanta_client_id: None,
            vanta_document: None,
            vanta_submit: false,
        }
    }
}

impl Installation {
    /// With the defaults. It needs a name and a repository before it can be stored.
    pub fn blank() -> Self {
        let (secrets, trusted_origins) = (Vec::new(), Vec::new());
        Self {
            id: Uuid::now_v7(),
            config: Config::default(),
            secrets,
            trusted_origins,
            revision: 0,
        }
    }

    pub fn has(&self, secret: Secret) -> bool {
        self.secrets.contains(&secret)
    }

    pub fn can_read_tracker(&self) -> bool {
        self.has(Secret::SentryAuthToken)
            && (self.config.sentry_org.is_some() || self.config.tracker == TrackerKind::Bugsink)
    }

    pub fn can_write_to_forge(&self) -> bool {
        self.has(self.config.forge_token())
            || self.has(Secret::GithubAppKey) && self.config.gitlab_url.is_none()
    }

    pub fn webhook_path(&self) -> String {
        format!("/webhooks/sentry/{}", self.id)
    }

    pub fn narrative<'a>(&'a self, settings: &'a Settings) -> Option<&'a str> {
        self.config
            .narrative
            .as_deref()
            .or(settings.narrative.as_deref())
    }

    pub fn guard(&self, settings: &Settings) -> Guard {
        Guard {
            allowed_networks: settings.allowed_networks.clone(),
            trusted_origins: self.trusted_origins.clone(),
        }
    }
}

impl Config {
    /// The repository for a crash; absent where a filter turns it away.
    pub fn route(&self, sighting: &Sighting) -> Option<&str> {
        let is_admitted = self.admits(sighting.environment.as_deref(), sighting.level.as_deref());
        self.repository_of(&sighting.project)
            .filter(|_| is_admitted && sighting.platform.as_deref().is_none_or(is_supported))
    }

    /// `names` are those of one project.
    pub fn repository_of(&self, names: &[String]) -> Option<&str> {
        if self.projects.is_empty() {
            return Some(&self.repo);
        }
        let is_named = |project: &str| names.iter().any(|name| name.eq_ignore_ascii_case(project));
        self.mappings()
            .find(|(project, _)| is_named(project))
            .map(|(_, repository)| repository)
    }

    /// What is not known passes. An issue names no environment, so its event is checked once that is fetched.
    pub fn admits(&self, environment: Option<&str>, level: Option<&str>) -> bool {
        let passes = |wanted: &[String], found: Option<&str>| {
            wanted.is_empty() || found.is_none_or(|found| wanted.iter().any(|one| one == found))
        };
        passes(&self.environments, environment) && passes(&self.levels, level)
    }

    pub fn wants_triage(&self) -> bool {
        !(self.labels.is_empty() && self.assignees.is_empty() && self.reviewers.is_empty())
    }

    /// The secret that is sent to the forge, unless a GitHub App outranks it.
    pub fn forge_token(&self) -> Secret {
        match self.gitlab_url {
            Some(_) => Secret::GitlabToken,
            None => Secret::GithubToken,
        }
    }

    /// Every repository that a crash can go to.
    pub fn repositories(&self) -> Vec<&str> {
        let mut all: Vec<_> = self.mappings().map(|(_, repository)| repository).collect();
        all.extend(self.projects.is_empty().then_some(self.repo.as_str()));
        all.sort_unstable();
        all.dedup();
        all
    }

    fn mappings(&self) -> impl Iterator<Item = (&str, &str)> {
        self.projects
            .iter()
            .map(|entry| entry.split_once('=').unwrap_or((entry, &self.repo)))
    }

    /// A URL, or the absolute path of a local repository.
    pub fn source_of(&self, repository: &str) -> String {
        self.clone_url
            .clone()
            .filter(|_| repository == self.repo)
            .unwrap_or_else(|| {
                // GitHub's API lies under `/api/v3` of the git host, or on its `api.` subdomain.
                let api = &self.github_api;
                let github = api
                    .strip_suffix("/api/v3")
                    .map_or_else(|| api.replacen("://api.", "://", 1), str::to_owned);
                format!(
                    "{}/{repository}.git",
                    self.gitlab_url.as_ref().unwrap_or(&github)
                )
            })
    }

    pub fn local_folder_of(&self, repository: &str) -> Option<&Path> {
        self.clone_url
            .as_deref()
            .map(Path::new)
            .filter(|path| path.is_absolute() && repository == self.repo)
    }

    /// `base_branch` is about `repo`; the others keep their default branches.
    pub fn base_branch_of(&self, repository: &str) -> Option<&str> {
        self.base_branch
            .as_deref()
            .filter(|_| repository == self.repo)
    }
}

/// An installation as it is to be stored, and the secrets to store or, where absent, remove.
pub struct Revised {
    pub installation: Installation,
    pub secrets: Vec<(Secret, Option<SecretString>)>,
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_clone_url_follows_the_kind_of_github() {
        let source = |api: &str| {
            Config {
                github_api: api.into(),
                ..Config::default()
            }
            .source_of("a/b")
        };
        assert_eq!(
            source("https://api.github.com"),
            "https://github.com/a/b.git"
        );
        assert_eq!(
            source("https://api.acme.ghe.com"),
            "https://acme.ghe.com/a/b.git"
        );
        assert_eq!(
            source("https://api.acme.test/api/v3"),
            "https://api.acme.test/a/b.git"
        );
    }
}
