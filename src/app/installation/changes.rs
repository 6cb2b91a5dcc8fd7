//! Changes to an installation. The command line, the API and the dashboard all make them through this one type.

use secrecy::{ExposeSecret, SecretString};
use serde::Deserialize;
use utoipa::ToSchema;

use super::values;
use crate::config::settings::Settings;
use crate::model::installation::{Installation, Revised, Secret, TrackerKind};
use crate::support::validate::{self, Checked};

const LONGEST_LIST: usize = 100;
/// GitHub's own limit.
const MAX_ASSIGNEES: usize = 10;
const MAX_DAILY_CAP: u32 = 10_000_000;
const MAX_POLL_MINUTES: u32 = 24 * 60;

/// What is left out stays as it is. An empty text or list removes a value.
#[derive(Debug, Default, Deserialize, ToSchema, clap::Args)]
#[serde(deny_unknown_fields)]
#[command(about = None, long_about = None)]
pub struct Changes {
    /// What to call it.
    #[arg(long)]
    pub name: Option<String>,
    /// The repository on GitHub, or the project's whole path on GitLab.
    #[arg(long, value_name = "OWNER/NAME")]
    pub repo: Option<String>,
    /// For Enterprise Server, https://HOST/api/v3 [default: https://api.github.com]
    #[arg(long, value_name = "URL")]
    pub github_api: Option<String>,
    /// Where to fetch the repository from; on the command line, also a local path [default: from GitHub]
    #[arg(long, value_name = "URL")]
    pub clone_url: Option<String>,
    /// Act as this GitHub App, and not with a token.
    #[arg(long, value_name = "ID")]
    pub github_app_id: Option<String>,
    /// Use GitLab at this address, such as https://gitlab.com, and not GitHub.
    #[arg(long, value_name = "URL")]
    pub gitlab_url: Option<String>,
    /// Post each check of a fix as a job in the commit's pipeline on GitLab [default: false]
    #[arg(long, num_args = 0..=1, default_missing_value = "true", require_equals = true)]
    pub gitlab_statuses: Option<bool>,
    /// What kind of server the Sentry address is [default: sentry]
    #[arg(long)]
    pub tracker: Option<TrackerKind>,
    /// Your Sentry's address [default: https://sentry.io]
    #[arg(long, value_name = "URL")]
    pub sentry_url: Option<String>,
    /// Your organization in Sentry.
    #[arg(long, value_name = "SLUG")]
    pub sentry_org: Option<String>,
    /// Take only these projects, each as PROJECT or PROJECT=OWNER/NAME [default: all]
    #[arg(long, value_name = "LIST", value_delimiter = ',')]
    pub projects: Option<Vec<String>>,
    /// Take only crashes from these environments [default: all]
    #[arg(long, value_name = "LIST", value_delimiter = ',')]
    pub environments: Option<Vec<String>>,
    /// Take only crashes of these levels, such as error,fatal [default: all]
    #[arg(long, value_name = "LIST", value_delimiter = ',')]
    pub levels: Option<Vec<String>>,
    /// How often to ask Sentry for issues; 0 for never [default: 5]
    #[arg(long, value_name = "N")]
    pub poll_minutes: Option<u32>,
    /// How many runs may start on one day (UTC). Later ones wait for the next [default: 50]
    #[arg(long, value_name = "N")]
    pub daily_cap: Option<u32>,
    /// The branch to test on and to open pull requests against [default: the repository's default]
    #[arg(long, value_name = "BRANCH")]
    pub base_branch: Option<String>,
    /// Labels for each pull request.
    #[arg(long, value_name = "LIST", value_delimiter = ',')]
    pub labels: Option<Vec<String>>,
    /// Whom to ask for a review: logins, and teams as ORG/TEAM.
    #[arg(long, value_name = "LIST", value_delimiter = ',')]
    pub reviewers: Option<Vec<String>>,
    /// Whom to assign each pull request to.
    #[arg(long, value_name = "LIST", value_delimiter = ',')]
    pub assignees: Option<Vec<String>>,
    /// Open pull requests as drafts [default: true]
    #[arg(long, num_args = 0..=1, default_missing_value = "true", require_equals = true)]
    pub draft: Option<bool>,
    /// Mark each test xfail(strict=True), so that it can be merged before the fix [default: false]
    #[arg(long, num_args = 0..=1, default_missing_value = "true", require_equals = true)]
    pub xfail: Option<bool>,
    /// Reproduce crashes, but publish nothing [default: false]
    #[arg(long, num_args = 0..=1, default_missing_value = "true", require_equals = true)]
    pub dry_run: Option<bool>,
    /// Comment on the Sentry issue with the pull request's link [default: true]
    #[arg(long, num_args = 0..=1, default_missing_value = "true", require_equals = true)]
    pub sentry_comment: Option<bool>,
    /// Your own words for an auditor, sealed into all new evidence [default: CRASHCASE_NARRATIVE]
    #[arg(long, value_name = "TEXT")]
    pub narrative: Option<String>,
    /// Drata's API, for another region [default: https://public-api.drata.com/public/v2]
    #[arg(long, value_name = "URL")]
    pub drata_url: Option<String>,
    /// The workspace in Drata whose library the evidence goes to.
    #[arg(long, value_name = "ID")]
    pub drata_workspace: Option<String>,
    /// The user in Drata who owns that evidence.
    #[arg(long, value_name = "ID")]
    pub drata_owner: Option<String>,
    /// The controls to link it to, by Drata's own numbers.
    #[arg(long, value_name = "IDS", value_delimiter = ',')]
    pub drata_controls: Option<Vec<String>>,
    /// Vanta's API [default: https://api.vanta.com]
    #[arg(long, value_name = "URL")]
    pub vanta_url: Option<String>,
    /// The client id of a Manage Vanta application that nothing else uses.
    #[arg(long, value_name = "ID")]
    pub vanta_client_id: Option<String>,
    /// The document in Vanta that the evidence is uploaded to.
    #[arg(long, value_name = "ID")]
    pub vanta_document: Option<String>,
    /// Submit that document after each upload, which changes its status in an audit [default: false]
    #[arg(long, num_args = 0..=1, default_missing_value = "true", require_equals = true)]
    pub vanta_submit: Option<bool>,
    #[arg(skip)]
    #[schema(value_type = Option<String>, write_only)]
    pub sentry_client_secret: Option<SecretString>,
    #[arg(skip)]
    #[schema(value_type = Option<String>, write_only)]
    pub sentry_auth_token: Option<SecretString>,
    #[arg(skip)]
    #[schema(value_type = Option<String>, write_only)]
    pub github_token: Option<SecretString>,
    #[arg(skip)]
    #[schema(value_type = Option<String>, write_only)]
    pub github_app_key: Option<SecretString>,
    #[arg(skip)]
    #[schema(value_type = Option<String>, write_only)]
    pub github_webhook_secret: Option<SecretString>,
    #[arg(skip)]
    #[schema(value_type = Option<String>, write_only)]
    pub gitlab_token: Option<SecretString>,
    #[arg(skip)]
    #[schema(value_type = Option<String>, write_only)]
    pub gitlab_webhook_secret: Option<SecretString>,
    #[arg(skip)]
    #[schema(value_type = Option<String>, write_only)]
    pub slack_webhook_url: Option<SecretString>,
    #[arg(skip)]
    #[schema(value_type = Option<String>, write_only)]
    pub drata_api_key: Option<SecretString>,
    #[arg(skip)]
    #[schema(value_type = Option<String>, write_only)]
    pub vanta_client_secret: Option<SecretString>,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Author {
    /// On the command line, with the machine's own rights.
    Operator,
    /// In the dashboard or the API, with access to every installation.
    AdminOfAll,
    /// There, with access to some.
    Admin,
}

#[derive(Debug, thiserror::Error)]
#[error("`{field}` {problem}")]
pub struct Invalid {
    pub field: &'static str,
    pub problem: String,
}

pub(super) fn invalid(field: &'static str, problem: impl Into<String>) -> Invalid {
    Invalid {
        field,
        problem: problem.into(),
    }
}

impl Changes {
    pub fn secret_mut(&mut self, secret: Secret) -> &mut Option<SecretString> {
        match secret {
            Secret::SentryClientSecret => &mut self.sentry_client_secret,
            Secret::SentryAuthToken => &mut self.sentry_auth_token,
            Secret::GithubToken => &mut self.github_token,
            Secret::GithubAppKey => &mut self.github_app_key,
            Secret::GithubWebhookSecret => &mut self.github_webhook_secret,
            Secret::GitlabToken => &mut self.gitlab_token,
            Secret::GitlabWebhookSecret => &mut self.gitlab_webhook_secret,
            Secret::SlackWebhookUrl => &mut self.slack_webhook_url,
            Secret::DrataApiKey => &mut self.drata_api_key,
            Secret::VantaClientSecret => &mut self.vanta_client_secret,
        }
    }

    pub fn apply(
        mut self,
        before: &Installation,
        author: Author,
        settings: &Settings,
    ) -> Result<Revised, Invalid> {
        let secrets = self.take_secrets()?;
        let mut revised = Revised {
            installation: before.clone(),
            secrets,
        };
        let typed = [
            &self.github_api,
            &self.gitlab_url,
            &self.sentry_url,
            &self.clone_url,
            &self.drata_url,
            &self.vanta_url,
        ]
        .map(Option::is_some);
        self.set_config(&mut revised.installation, author)?;
        for (secret, value) in &revised.secrets {
            revised
                .installation
                .secrets
                .retain(|stored| stored != secret);
            revised
                .installation
                .secrets
                .extend(value.is_some().then_some(*secret));
        }
        revised.check_paths()?;
        revised.check_app()?;
        revised.check_platforms()?;
        let addresses = revised.addresses(typed);
        match author {
            Author::Operator => revised.trust(&addresses),
            Author::AdminOfAll | Author::Admin => {
                let guard = before.guard(settings);
                for (field, url) in &addresses {
                    let refused = |error| invalid(field, format!("is not allowed: {error}"));
                    guard.check_written(url).map_err(refused)?;
                }
                revised.check_no_secret_moves(before)?;
                if author == Author::Admin {
                    revised.check_no_secret_widens(before)?;
                }
            }
        }
        Ok(revised)
    }

    fn take_secrets(&mut self) -> Result<Vec<(Secret, Option<SecretString>)>, Invalid> {
        let mut secrets = Vec::new();
        for &secret in <Secret as clap::ValueEnum>::value_variants() {
            let Some(given) = self.secret_mut(secret).take() else {
                continue;
            };
            let check = match secret {
                Secret::GithubAppKey => values::private_key,
                Secret::SlackWebhookUrl => validate::web_address,
                _ => values::token,
            };
            secrets.push((
                secret,
                optional(secret.name(), given.expose_secret(), check)?.map(Into::into),
            ));
        }
        Ok(secrets)
    }

    fn set_config(self, installation: &mut Installation, author: Author) -> Result<(), Invalid> {
        let config = &mut installation.config;
        let source = if author == Author::Operator {
            values::any_source
        } else {
            validate::web_address
        };
        // A form sends back the operator's own local path or SSH address, unchanged.
        let clone_url = self
            .clone_url
            .filter(|given| Some(given) != config.clone_url.as_ref());
        type Check = fn(&str) -> Checked;
        let required: [(_, _, _, Check); 6] = [
            ("name", &mut config.name, self.name, validate::line),
            ("repo", &mut config.repo, self.repo, values::repository),
            (
                "github_api",
                &mut config.github_api,
                self.github_api,
                validate::web_address,
            ),
            (
                "sentry_url",
                &mut config.sentry_url,
                self.sentry_url,
                validate::web_address,
            ),
            (
                "drata_url",
                &mut config.drata_url,
                self.drata_url,
                validate::web_address,
            ),
            (
                "vanta_url",
                &mut config.vanta_url,
                self.vanta_url,
                validate::web_address,
            ),
        ];
        for (field, stored, given, check) in required {
            *stored = optional(field, given.as_ref().unwrap_or(stored), check)?
                .ok_or(invalid(field, "is required"))?;
        }
        let optionals: [(_, _, _, Check); 10] = [
            (
                "gitlab_url",
                &mut config.gitlab_url,
                self.gitlab_url,
                validate::web_address,
            ),
            ("clone_url", &mut config.clone_url, clone_url, source),
            (
                "github_app_id",
                &mut config.github_app_id,
                self.github_app_id,
                values::number,
            ),
            (
                "sentry_org",
                &mut config.sentry_org,
                self.sentry_org,
                values::slug,
            ),
            (
                "base_branch",
                &mut config.base_branch,
                self.base_branch,
                values::branch,
            ),
            (
                "narrative",
                &mut config.narrative,
                self.narrative,
                values::paragraph,
            ),
            (
                "drata_workspace",
                &mut config.drata_workspace,
                self.drata_workspace,
                values::number,
            ),
            (
                "drata_owner",
                &mut config.drata_owner,
                self.drata_owner,
                values::number,
            ),
            (
                "vanta_client_id",
                &mut config.vanta_client_id,
                self.vanta_client_id,
                validate::line,
            ),
            (
                "vanta_document",
                &mut config.vanta_document,
                self.vanta_document,
                values::slug,
            ),
        ];
        for (field, stored, given, check) in optionals {
            if let Some(given) = given {
                *stored = optional(field, &given, check)?;
            }
        }
        let lists: [(_, _, _, Check, _); 7] = [
            (
                "projects",
                &mut config.projects,
                self.projects,
                values::project,
                LONGEST_LIST,
            ),
            (
                "environments",
                &mut config.environments,
                self.environments,
                validate::line,
                LONGEST_LIST,
            ),
            (
                "levels",
                &mut config.levels,
                self.levels,
                values::level,
                LONGEST_LIST,
            ),
            (
                "labels",
                &mut config.labels,
                self.labels,
                validate::line,
                LONGEST_LIST,
            ),
            (
                "reviewers",
                &mut config.reviewers,
                self.reviewers,
                values::reviewer,
                LONGEST_LIST,
            ),
            (
                "assignees",
                &mut config.assignees,
                self.assignees,
                values::login,
                MAX_ASSIGNEES,
            ),
            (
                "drata_controls",
                &mut config.drata_controls,
                self.drata_controls,
                values::number,
                LONGEST_LIST,
            ),
        ];
        for (field, stored, given, check, limit) in lists {
            let Some(given) = given else { continue };
            let checked = given
                .iter()
                .filter_map(|item| optional(field, item, check).transpose());
            *stored = checked.collect::<Result<_, _>>()?;
            if stored.len() > limit {
                return Err(invalid(field, format!("may have at most {limit} entries")));
            }
        }
        let numbers = [
            (
                "daily_cap",
                &mut config.daily_cap,
                self.daily_cap,
                1..=MAX_DAILY_CAP,
            ),
            (
                "poll_minutes",
                &mut config.poll_minutes,
                self.poll_minutes,
                0..=MAX_POLL_MINUTES,
            ),
        ];
        for (field, stored, given, range) in numbers {
            *stored = given.unwrap_or(*stored);
            if !range.contains(stored) {
                return Err(invalid(
                    field,
                    format!("must be from {} to {}", range.start(), range.end()),
                ));
            }
        }
        config.tracker = self.tracker.unwrap_or(config.tracker);
        config.gitlab_statuses = self.gitlab_statuses.unwrap_or(config.gitlab_statuses);
        config.draft = self.draft.unwrap_or(config.draft);
        config.xfail = self.xfail.unwrap_or(config.xfail);
        config.dry_run = self.dry_run.unwrap_or(config.dry_run);
        config.sentry_comment = self.sentry_comment.unwrap_or(config.sentry_comment);
        config.vanta_submit = self.vanta_submit.unwrap_or(config.vanta_submit);
        Ok(())
    }
}

fn optional(
    field: &'static str,
    text: &str,
    check: fn(&str) -> Checked,
) -> Result<Option<String>, Invalid> {
    let text = Some(text.trim()).filter(|text| !text.is_empty());
    text.map(check)
        .transpose()
        .map_err(|problem| invalid(field, problem))
}
