//! The indexes that packages come from, which only the operator chooses, and their source distributions.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::LazyLock;
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use bytes::Bytes;
use pep440_rs::Version;
use regex::Regex;
use reqwest::{Client, NoProxy, Proxy, RequestBuilder, StatusCode, redirect};
use secrecy::{ExposeSecret, SecretString};
use tokio::process::Command;
use url::Url;

use crate::config::settings::{Settings, variable};
use crate::config::tools;
use crate::python::project::normalized;
use crate::support::digest::sha256;

const MAX_DOWNLOAD_BYTES: usize = 100 << 20;
const PYPI_HOSTS: [&str; 2] = ["pypi.org", "pypi.python.org"];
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
    netrc: SecretString,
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
        let netrc = variable("NETRC")
            .map(PathBuf::from)
            .or_else(|| Some(std::env::home_dir()?.join(".netrc")));
        let netrc = netrc.and_then(|path| std::fs::read_to_string(path).ok());
        Self::with(
            settings,
            tools::pip_settings().await,
            netrc.unwrap_or_default(),
        )
    }

    pub(super) fn with(
        settings: &Settings,
        mut pip: BTreeMap<String, String>,
        netrc: String,
    ) -> Self {
        let mut public: Option<SecretString> = settings
            .package_index
            .clone()
            .or_else(|| pip.remove("index-url").map(Into::into));
        let private = settings
            .private_indexes
            .clone()
            .or_else(|| pip.remove("extra-index-url").map(Into::into));
        let mut private: Vec<SecretString> = private
            .iter()
            .flat_map(|all| all.expose_secret().split_whitespace())
            .map(Into::into)
            .collect();
        // pip gives its indexes no order, so teams also name their own first and PyPI as the extra one.
        let is_pypi = |address: &SecretString| PYPI_HOSTS.contains(&&*host_of(address));
        if let Some(place) = private
            .iter()
            .position(is_pypi)
            .filter(|_| settings.private_indexes.is_none())
        {
            let own = public.replace(private.remove(place));
            private.splice(..0, own.filter(|own| !is_pypi(own)));
        }
        Self {
            public,
            private,
            pip,
            netrc: netrc.into(),
        }
    }

    /// In the order in which they are asked.
    pub fn hosts(&self) -> Vec<String> {
        if self.is_offline() {
            return vec!["only pip's find-links".into()];
        }
        let public = self.public.as_ref().map_or(PYPI_HOSTS[0].into(), host_of);
        self.private.iter().map(host_of).chain([public]).collect()
    }

    /// Whether a package that the repository takes from its own index at `host` would come from one of the
    /// operator's own, and not from the public one, where anyone may have published a namesake.
    pub async fn has_own(&self, name: &str, host: &str) -> anyhow::Result<bool> {
        if self.is_offline() || self.public.iter().any(|public| host_of(public) == host) {
            return Ok(true);
        }
        for index in &self.private {
            if self
                .get(page_of(index.expose_secret(), name)?)
                .await?
                .is_some()
            {
                return Ok(true);
            }
        }
        Ok(false)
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
            let page = page_of(index, name)?;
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
        let mut response = self.request(address)?.send().await.map_err(failed)?;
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

    /// With the sign-in, the proxy and the certificates that uv has.
    fn request(&self, address: Url) -> anyhow::Result<RequestBuilder> {
        let host = address.host_str().unwrap_or_default().to_owned();
        let mut client = Client::builder().timeout(TIMEOUT);
        if let Some(pem) = self
            .pip
            .get("cert")
            .and_then(|file| std::fs::read(file).ok())
        {
            client = client.tls_certs_merge(reqwest::Certificate::from_pem_bundle(&pem)?);
        }
        if let Some(proxy) = self.pip.get("proxy").filter(|proxy| !proxy.is_empty()) {
            let proxy = Proxy::all(proxy).ok().context("pip's proxy is not a URL")?;
            client = client.proxy(proxy.no_proxy(NoProxy::from_env()));
        }
        let with_port = format!(
            "{host}:{}",
            address.port_or_known_default().unwrap_or_default()
        );
        let mut trusted = self
            .pip
            .get("trusted-host")
            .into_iter()
            .flat_map(|all| all.split_whitespace());
        if address.scheme() == "https" && trusted.any(|it| it == host || it == with_port) {
            // No other host may be reached unchecked.
            let origin = address.origin();
            let within = redirect::Policy::custom(move |next| {
                match next.url().origin() == origin && next.previous().len() < 10 {
                    true => next.follow(),
                    false => next.stop(),
                }
            });
            client = client
                .tls_danger_accept_invalid_certs(true)
                .redirect(within);
        }
        let sign_in =
            sign_in_at(self.netrc.expose_secret(), &host).filter(|_| address.password().is_none());
        let request = client.build()?.get(address).header("accept", "text/html");
        Ok(match sign_in {
            Some((login, password)) => request.basic_auth(login, Some(password)),
            None => request,
        })
    }

    fn is_offline(&self) -> bool {
        self.pip.get("no-index").is_some_and(|value| {
            ["1", "true", "yes", "on"].contains(&value.to_lowercase().as_str())
        })
    }
}

fn host_of(index: &SecretString) -> String {
    let address = Url::parse(index.expose_secret()).ok();
    address
        .as_ref()
        .and_then(Url::host_str)
        .unwrap_or("a folder")
        .to_owned()
}

fn page_of(index: &str, name: &str) -> anyhow::Result<Url> {
    Url::parse(&format!("{}/{name}/", index.trim_end_matches('/'))).context("an index is not a URL")
}

/// The login and password that a `.netrc` has for this very host.
fn sign_in_at(netrc: &str, host: &str) -> Option<(String, String)> {
    let words =
        shlex::split(netrc).unwrap_or_else(|| netrc.split_whitespace().map(String::from).collect());
    let start = words
        .windows(2)
        .position(|pair| pair[0] == "machine" && pair[1] == host)?;
    let entry = words[start + 2..]
        .chunks_exact(2)
        .take_while(|pair| pair[0] != "machine" && pair[0] != "default");
    let value = |name: &str| Some(entry.clone().find(|pair| pair[0] == name)?[1].clone());
    Some((value("login").unwrap_or_default(), value("password")?))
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

    #[test]
    fn pypi_is_asked_last_wherever_pip_names_it() {
        let pip = [
            ("index-url", "https://u:p@own.test/simple"),
            (
                "extra-index-url",
                "https://pypi.org/simple https://other.test",
            ),
        ];
        let pip = pip.map(|(name, value)| (name.to_owned(), value.to_owned()));

        let indexes = Indexes::with(&Settings::with_data_dir("/"), pip.into(), String::new());

        assert_eq!(indexes.hosts(), ["own.test", "other.test", "pypi.org"]);
    }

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
