//! An address to fetch from, with the guard's findings and the token as settings for git.

use std::net::IpAddr;
use std::path::Path;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use secrecy::{ExposeSecret, SecretString};
use url::Url;

use crate::app::services::Services;
use crate::http::{Guard, ServiceError};
use crate::model::installation::Installation;
use crate::repository::command::Git;

pub struct Remote {
    pub url: String,
    token: Option<SecretString>,
    config: Vec<(String, SecretString)>,
}

impl Remote {
    pub async fn of(
        services: &Services,
        installation: &Installation,
        name: &str,
    ) -> Result<Self, ServiceError> {
        let guard = installation.guard(&services.settings);
        let mut remote = Self::guarded(installation.config.source_of(name), &guard).await?;
        if web_url(&remote.url).is_some() {
            remote.sign_in(
                services
                    .forge(installation, name)
                    .await?
                    .map(|forge| forge.token().clone()),
            );
        }
        Ok(remote)
    }

    /// For an address that the operator chose.
    pub async fn signed_in(
        url: String,
        token: &SecretString,
        guard: &Guard,
    ) -> Result<Self, ServiceError> {
        let mut remote = Self::guarded(url, guard).await?;
        if web_url(&remote.url).is_some() {
            remote.sign_in(Some(token.clone()));
        }
        Ok(remote)
    }

    /// For an address that a repository names. It gets the credentials of `home` only on the same origin.
    pub async fn of_submodule(
        url: String,
        home: Option<&Self>,
        guard: &Guard,
    ) -> Result<Self, ServiceError> {
        let mut remote = Self::guarded(url, guard).await?;
        // Git would take the token along.
        remote.set("http.followRedirects", "false");
        let origin = |remote: &Self| web_url(&remote.url).map(|url| url.origin());
        match home.filter(|home| origin(home) == origin(&remote)) {
            Some(home) => remote.sign_in(home.token.clone()),
            None => remote.set("credential.helper", ""),
        }
        Ok(remote)
    }

    async fn guarded(url: String, guard: &Guard) -> Result<Self, ServiceError> {
        let mut remote = Self {
            url,
            token: None,
            config: Vec::new(),
        };
        remote.set("gc.autoDetach", "false");
        remote.set("maintenance.autoDetach", "false");
        let Some(url) = web_url(&remote.url) else {
            return Ok(remote);
        };
        remote.set("http.lowSpeedLimit", "1");
        remote.set("http.lowSpeedTime", "60");
        if let Some(addresses) = guard.admit(&url).await? {
            remote.set("http.followRedirects", "false");
            remote.set("credential.helper", "");
            if let (Some(host), Some(port)) = (url.domain(), url.port_or_known_default()) {
                let written = |ip: IpAddr| {
                    if ip.is_ipv6() {
                        format!("[{ip}]")
                    } else {
                        ip.to_string()
                    }
                };
                let hosts: Vec<_> = addresses
                    .iter()
                    .map(|address| written(address.ip()))
                    .collect();
                remote.set(
                    "http.curloptResolve",
                    &format!("{host}:{port}:{}", hosts.join(",")),
                );
            }
        }
        Ok(remote)
    }

    fn sign_in(&mut self, token: Option<SecretString>) {
        if let Some(token) = &token {
            let credentials =
                BASE64_STANDARD.encode(format!("x-access-token:{}", token.expose_secret()));
            self.set(
                &format!("http.{}.extraHeader", self.url),
                &format!("Authorization: Basic {credentials}"),
            );
            self.set("credential.helper", "");
        }
        self.token = token;
    }

    fn set(&mut self, key: &str, value: &str) {
        self.config.push((key.to_owned(), value.into()));
    }

    pub fn git(&self, folder: &Path, command: &'static str) -> Git {
        let config: Vec<_> = self
            .config
            .iter()
            .map(|(key, value)| (key.as_str(), value.expose_secret()))
            .collect();
        Git::new(folder, command).config(&config)
    }
}

pub fn web_url(address: &str) -> Option<Url> {
    Url::parse(address)
        .ok()
        .filter(|url| matches!(url.scheme(), "http" | "https"))
}
