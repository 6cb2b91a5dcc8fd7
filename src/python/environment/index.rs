//! The indexes that packages come from, which only the operator chooses, and their source distributions.

use std::collections::BTreeMap;
use std::sync::LazyLock;
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use bytes::Bytes;
use pep440_rs::Version;
use regex::Regex;
use reqwest::{Client, StatusCode};
use secrecy::{ExposeSecret, SecretString};
use tokio::process::Command;
use url::Url;

use crate::config::settings::Settings;
use crate::config::tools;
use crate::python::project::normalized;
use crate::support::digest::sha256;

const MAX_DOWNLOAD_BYTES: usize = 100 << 20;
const TIMEOUT: Duration = Duration::from_secs(300);
const ARCHIVE_ENDINGS: [&str; 4] = [".tar.gz", ".zip", ".tar.bz2", ".tgz"];

static LINK: LazyLock<Regex> =
    LazyLock::new(|| Regex::new(r#"href\s*=\s*["']([^"']+)["']"#).expect("valid"));

/// Addresses may hold passwords, so they reach uv through its environment and never appear in a message.
pub struct Indexes {
    pub public: Option<SecretString>,
    /// The first index that knows a name is the only one asked for it, so a public package cannot pose as a private one.
    private: Vec<SecretString>,
    pip: BTreeMap<String, String>,
}

#[derive(Debug, Clone, PartialEq)]
pub struct SourceDistribution {
    pub version: Version,
    /// Such as `.tar.gz`.
    pub ending: &'static str,
    address: Url,
}

impl Indexes {
    pub async fn new(settings: &Settings) -> Self {
        let mut pip = tools::pip_settings().await;
        let public = settings
            .package_index
            .clone()
            .or_else(|| pip.remove("index-url").map(Into::into));
        let private = settings
            .private_indexes
            .clone()
            .or_else(|| pip.remove("extra-index-url").map(Into::into));
        let private = private
            .iter()
            .flat_map(|all| all.expose_secret().split_whitespace())
            .map(Into::into)
            .collect();
        Self {
            public,
            private,
            pip,
        }
    }

    /// Changes when the operator names other indexes.
    pub fn fingerprint(settings: &Settings) -> String {
        let addresses = [&settings.package_index, &settings.private_indexes];
        sha256(
            addresses
                .map(|address| address.as_ref().map_or("", ExposeSecret::expose_secret))
                .join("\n"),
        )
    }

    pub fn apply_to(&self, uv: &mut Command) {
        let private: Vec<_> = self
            .private
            .iter()
            .map(ExposeSecret::expose_secret)
            .collect();
        uv.envs(
            self.public
                .iter()
                .map(|address| ("UV_DEFAULT_INDEX", address.expose_secret())),
        );
        uv.envs((!private.is_empty()).then(|| ("UV_INDEX", private.join(" "))));
        uv.envs(self.pip.get("cert").map(|file| ("SSL_CERT_FILE", file)));
        uv.envs(
            self.pip
                .get("trusted-host")
                .map(|hosts| ("UV_INSECURE_HOST", hosts)),
        );
        uv.envs(self.pip.get("proxy").map(|proxy| ("ALL_PROXY", proxy)));
        if self.is_offline() {
            let folders = self
                .pip
                .get("find-links")
                .into_iter()
                .flat_map(|all| all.split_whitespace());
            uv.arg("--no-index")
                .args(folders.map(|folder| format!("--find-links={folder}")));
        }
    }

    /// The source distributions of a package, oldest first. `public` is the index to ask last.
    pub async fn list(&self, name: &str, public: &str) -> anyhow::Result<Vec<SourceDistribution>> {
        let indexes = self
            .private
            .iter()
            .map(ExposeSecret::expose_secret)
            .chain([public]);
        for index in indexes.filter(|_| !self.is_offline()).collect::<Vec<_>>() {
            let page = Url::parse(&format!("{}/{name}/", index.trim_end_matches('/')))
                .context("an index is not a URL")?;
            if let Some((address, html)) = self.get(page.clone()).await? {
                // Relative links follow a redirect, and keep the index's password only on the index's own host.
                let base = if address.origin() == page.origin() {
                    page.join(address.path())?
                } else {
                    address
                };
                return Ok(parse_listing(&base, name, &String::from_utf8_lossy(&html)));
            }
        }
        Ok(Vec::new())
    }

    pub async fn download(&self, distribution: &SourceDistribution) -> anyhow::Result<Bytes> {
        let (_, content) = self
            .get(distribution.address.clone())
            .await?
            .context("the index lists a file that it lacks")?;
        let listed = distribution
            .address
            .fragment()
            .and_then(|fragment| fragment.strip_prefix("sha256="));
        ensure!(
            listed.is_none_or(|listed| listed == sha256(&content)),
            "a download does not have the hash that is listed"
        );
        Ok(content)
    }

    /// The content and where it was found in the end, or `None` if it is not there.
    async fn get(&self, address: Url) -> anyhow::Result<Option<(Url, Bytes)>> {
        let host = address.host_str().unwrap_or_default().to_owned();
        let failed = |error: reqwest::Error| {
            anyhow::Error::new(error.without_url()).context(format!("could not ask `{host}`"))
        };
        let mut client = Client::builder().timeout(TIMEOUT);
        if let Some(pem) = self
            .pip
            .get("cert")
            .and_then(|file| std::fs::read(file).ok())
        {
            client = client.tls_certs_merge(reqwest::Certificate::from_pem_bundle(&pem)?);
        }
        let mut response = client
            .build()?
            .get(address)
            .header("accept", "text/html")
            .send()
            .await
            .map_err(failed)?;
        match response.status() {
            StatusCode::NOT_FOUND => return Ok(None),
            status if !status.is_success() => bail!("`{host}` answered {status}"),
            _ => {}
        }
        let mut content = Vec::new();
        while let Some(chunk) = response.chunk().await.map_err(failed)? {
            content.extend_from_slice(&chunk);
            ensure!(
                content.len() <= MAX_DOWNLOAD_BYTES,
                "a download is larger than {} MB",
                MAX_DOWNLOAD_BYTES >> 20
            );
        }
        Ok(Some((response.url().clone(), content.into())))
    }

    fn is_offline(&self) -> bool {
        self.pip.get("no-index").is_some_and(|value| {
            ["1", "true", "yes", "on"].contains(&value.to_lowercase().as_str())
        })
    }
}

fn parse_listing(page: &Url, name: &str, html: &str) -> Vec<SourceDistribution> {
    let links = LINK
        .captures_iter(html)
        .filter_map(|link| page.join(&link[1].replace("&amp;", "&")).ok());
    let mut found: Vec<_> = links
        .filter_map(|mut address| {
            let file = address.path_segments()?.next_back()?.to_owned();
            let ending = ARCHIVE_ENDINGS
                .into_iter()
                .find(|ending| file.ends_with(ending))?;
            let (named, version) = file.strip_suffix(ending)?.rsplit_once('-')?;
            if address.origin() == page.origin() && address.username().is_empty() {
                address
                    .set_username(page.username())
                    .and(address.set_password(page.password()))
                    .ok()?;
            }
            (normalized(named)? == name).then_some(SourceDistribution {
                version: version.parse().ok()?,
                ending,
                address,
            })
        })
        .collect();
    found.sort_by(|left, right| left.version.cmp(&right.version));
    found
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

        #[test]
        fn an_indexs_password_stays_with_its_host(start in "(|\\.\\./|//other/|http://other/|https://index/)", noise in "[^\"']{0,20}") {
            let page = Url::parse("https://user:secret@index/simple/a-b/").unwrap();
            let html = format!("{noise}<a href='other-1.0.zip'><a href=\"{start}A_b-1.0.tar.gz#sha256=0\">{noise}");

            let listed = parse_listing(&page, "a-b", &html);

            prop_assert_eq!(listed.len(), 1);
            prop_assert_eq!(listed[0].address.password().is_some(), !start.contains("other"));
        }
    }
}
