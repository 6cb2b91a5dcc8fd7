//! What a stored secret reaches. Whoever changes that must show that they have the secret.

use super::changes::{Invalid, invalid};
use crate::model::installation::Secret::{self, *};
use crate::model::installation::{Config, Installation, Revised};

const GITHUB: &[Secret] = &[GithubToken, GithubAppKey];
const FORGE: &[Secret] = &[GithubToken, GithubAppKey, GitlabToken];
/// Sentry signs the whole organization's webhooks with the one secret.
const EVENTS: &[Secret] = &[SentryAuthToken, SentryClientSecret];

/// A setting, whether its change matters, and to which secrets.
type Rule = (&'static str, bool, &'static [Secret]);

impl Revised {
    /// Otherwise an admin could read a stored token by pointing it at a server of their own.
    pub(super) fn check_no_secret_moves(&self, before: &Installation) -> Result<(), Invalid> {
        let (old, new) = (&before.config, &self.installation.config);
        let rules: [Rule; 6] = [
            ("gitlab_url", old.gitlab_url != new.gitlab_url, FORGE),
            (
                "sentry_url",
                old.sentry_url != new.sentry_url,
                &[SentryAuthToken],
            ),
            ("github_api", old.github_api != new.github_api, GITHUB),
            (
                "clone_url",
                old.clone_url != new.clone_url && new.clone_url.is_some(),
                FORGE,
            ),
            ("drata_url", old.drata_url != new.drata_url, &[DrataApiKey]),
            (
                "vanta_url",
                old.vanta_url != new.vanta_url,
                &[VantaClientSecret],
            ),
        ];
        self.first_kept(before, &rules)
            .map_or(Ok(()), |(_, secret)| {
                Err(invalid(
                    secret.name(),
                    "must be entered again when its address changes",
                ))
            })
    }

    /// A token often opens more than the installation was set up for, such as another team's project or repository.
    pub(super) fn check_no_secret_widens(&self, before: &Installation) -> Result<(), Invalid> {
        let (old, new) = (&before.config, &self.installation.config);
        let is_new =
            |repository: &str| repository != old.repo && !old.repositories().contains(&repository);
        // Whoever knows the webhooks' secret can name any issue, as one of their own project.
        let signs_anew =
            !new.projects.is_empty() && self.given(SentryClientSecret).is_some_and(Option::is_some);
        let rules: [Rule; 14] = [
            ("repo", old.repo != new.repo, FORGE),
            (
                "projects",
                new.repositories().into_iter().any(is_new),
                FORGE,
            ),
            ("projects", widens(&projects(old), &projects(new)), EVENTS),
            (
                "environments",
                widens(&old.environments, &new.environments),
                EVENTS,
            ),
            ("levels", widens(&old.levels, &new.levels), EVENTS),
            (
                "sentry_org",
                old.sentry_org != new.sentry_org && new.sentry_org.is_some(),
                &[SentryAuthToken],
            ),
            ("tracker", old.tracker != new.tracker, &[SentryAuthToken]),
            ("sentry_client_secret", signs_anew, &[SentryAuthToken]),
            (
                "drata_workspace",
                old.drata_workspace != new.drata_workspace,
                &[DrataApiKey],
            ),
            (
                "drata_owner",
                old.drata_owner != new.drata_owner,
                &[DrataApiKey],
            ),
            (
                "drata_controls",
                adds(&old.drata_controls, &new.drata_controls),
                &[DrataApiKey],
            ),
            (
                "vanta_client_id",
                old.vanta_client_id != new.vanta_client_id,
                &[VantaClientSecret],
            ),
            (
                "vanta_document",
                old.vanta_document != new.vanta_document,
                &[VantaClientSecret],
            ),
            (
                "vanta_submit",
                new.vanta_submit && !old.vanta_submit,
                &[VantaClientSecret],
            ),
        ];
        self.first_kept(before, &rules).map_or(Ok(()), |(setting, secret)| {
            let problem = format!(
                "would widen what the stored {} reaches: enter that again with this change, remove it first, or ask an \
                 admin of all installations",
                secret.name()
            );
            Err(invalid(setting, problem))
        })
    }

    /// The first setting that changed under a secret which stays as it is stored.
    fn first_kept(&self, before: &Installation, rules: &[Rule]) -> Option<(&'static str, Secret)> {
        let is_kept = |secret: &&Secret| before.has(**secret) && self.given(**secret).is_none();
        let mut changed = rules.iter().filter(|(_, has_changed, _)| *has_changed);
        changed.find_map(|(setting, _, secrets)| Some((*setting, *secrets.iter().find(is_kept)?)))
    }
}

fn projects(config: &Config) -> Vec<String> {
    let name = |entry: &String| {
        entry
            .split('=')
            .next()
            .unwrap_or_default()
            .to_ascii_lowercase()
    };
    config.projects.iter().map(name).collect()
}

/// For a filter, which takes all where it is empty.
fn widens(old: &[String], new: &[String]) -> bool {
    !old.is_empty() && (new.is_empty() || adds(old, new))
}

fn adds(old: &[String], new: &[String]) -> bool {
    new.iter().any(|item| !old.contains(item))
}
