//! What must hold of a changed installation as a whole.

use secrecy::{ExposeSecret, SecretString};
use url::Url;

use super::changes::{Invalid, invalid};
use super::values;
use crate::model::installation::{Revised, Secret};

impl Revised {
    pub(super) fn given(&self, secret: Secret) -> Option<&Option<SecretString>> {
        self.secrets
            .iter()
            .find(|(name, _)| *name == secret)
            .map(|(_, value)| value)
    }

    /// Only GitLab has groups within groups.
    pub(super) fn check_paths(&self) -> Result<(), Invalid> {
        let config = &self.installation.config;
        let mapped = config
            .repositories()
            .into_iter()
            .map(|path| ("projects", path));
        let mut paths = [("repo", &*config.repo)].into_iter().chain(mapped);
        match paths.find(|(_, path)| config.gitlab_url.is_none() && path.matches('/').count() > 1) {
            Some((field, _)) => Err(invalid(
                field,
                format!("must be {}, unless `gitlab_url` is set", values::REPOSITORY),
            )),
            None => Ok(()),
        }
    }

    pub(super) fn check_app(&self) -> Result<(), Invalid> {
        match (
            &self.installation.config.github_app_id,
            self.installation.has(Secret::GithubAppKey),
        ) {
            (Some(_), false) => Err(invalid("github_app_key", "is required with the App's id")),
            (None, true) => Err(invalid(
                "github_app_id",
                "is required with the App's private key",
            )),
            _ => Ok(()),
        }
    }

    pub(super) fn check_platforms(&self) -> Result<(), Invalid> {
        let config = &self.installation.config;
        let needs = [
            (
                Secret::DrataApiKey,
                "drata_workspace",
                &config.drata_workspace,
                "Drata's API key",
            ),
            (
                Secret::DrataApiKey,
                "drata_owner",
                &config.drata_owner,
                "Drata's API key",
            ),
            (
                Secret::VantaClientSecret,
                "vanta_client_id",
                &config.vanta_client_id,
                "Vanta's client secret",
            ),
            (
                Secret::VantaClientSecret,
                "vanta_document",
                &config.vanta_document,
                "Vanta's client secret",
            ),
        ];
        let unmet = needs
            .into_iter()
            .find(|(secret, _, value, _)| self.installation.has(*secret) && value.is_none());
        unmet.map_or(Ok(()), |(_, field, _, secret)| {
            Err(invalid(field, format!("is required with {secret}")))
        })
    }

    /// The web addresses that this change names. One that was there before must not become trusted along with it.
    pub(super) fn addresses(
        &self,
        [github, gitlab, sentry, clone, drata, vanta]: [bool; 6],
    ) -> Vec<(&'static str, Url)> {
        let config = &self.installation.config;
        let slack = self.given(Secret::SlackWebhookUrl).and_then(Option::as_ref);
        let addresses = [
            ("github_api", github.then(|| config.github_api.clone())),
            (
                "github_api",
                (github && config.gitlab_url.is_none()).then(|| config.source_of("")),
            ),
            ("gitlab_url", config.gitlab_url.clone().filter(|_| gitlab)),
            ("sentry_url", sentry.then(|| config.sentry_url.clone())),
            (
                "clone_url",
                config
                    .clone_url
                    .clone()
                    .filter(|url| clone && url.starts_with("http")),
            ),
            ("drata_url", drata.then(|| config.drata_url.clone())),
            ("vanta_url", vanta.then(|| config.vanta_url.clone())),
            (
                "slack_webhook_url",
                slack.map(|url| url.expose_secret().to_owned()),
            ),
        ];
        addresses
            .into_iter()
            .filter_map(|(field, url)| Some((field, url?.parse().ok()?)))
            .collect()
    }

    pub(super) fn trust(&mut self, addresses: &[(&'static str, Url)]) {
        let origins = &mut self.installation.trusted_origins;
        origins.extend(
            addresses
                .iter()
                .map(|(_, url)| url.origin().ascii_serialization()),
        );
        origins.sort();
        origins.dedup();
    }
}
