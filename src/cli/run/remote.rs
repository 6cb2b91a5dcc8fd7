//! Fetches the crash that a link names, from the Sentry or the GitHub that the user has configured.

use anyhow::{Context, anyhow};
use secrecy::{ExposeSecret, SecretString};
use serde_json::Value;
use url::Url;

use super::link::{self, GitHubLink, Link, SentryLink};
use crate::cli::Failure;
use crate::config::settings::variable;
use crate::crash::{self, Log, ReadError};
use crate::http::{self, Guard, ServiceError};
use crate::model::installation::{Config, TrackerKind};
use crate::remote::tracker::{self, Tracker};
use crate::support::validate::{is_slug, web_address};

#[derive(Default, clap::Args)]
#[command(
    next_help_heading = "Sentry and GitHub (tokens come from SENTRY_AUTH_TOKEN and GITHUB_TOKEN)"
)]
#[group(id = "addresses")]
pub struct Args {
    /// Your Sentry's address [default: SENTRY_URL, or https://sentry.io]
    #[arg(long, value_name = "URL")]
    pub sentry_url: Option<String>,
    /// Your organization, where the link does not name it [default: SENTRY_ORG]
    #[arg(long, value_name = "SLUG")]
    pub sentry_org: Option<String>,
    /// What kind of server the Sentry address is [default: sentry]
    #[arg(long)]
    tracker: Option<TrackerKind>,
    /// For Enterprise Server, https://HOST/api/v3 [default: GITHUB_API_URL, or https://api.github.com]
    #[arg(long, value_name = "URL")]
    github_api: Option<String>,
}

/// The only addresses that get a request.
pub struct Remotes {
    pub config: Config,
    pub guard: Guard,
    pub sentry_token: Option<SecretString>,
}

impl Remotes {
    pub fn new(args: &Args) -> Result<Self, Failure> {
        let address = |given: &Option<String>, name: &str, default: String| {
            let text = given.clone().or_else(|| variable(name)).unwrap_or(default);
            web_address(&text)
                .map_err(|problem| Failure::input(anyhow!("the address for {name} {problem}")))
        };
        let defaults = Config::default();
        let config = Config {
            sentry_url: address(&args.sentry_url, "SENTRY_URL", defaults.sentry_url.clone())?,
            github_api: address(
                &args.github_api,
                "GITHUB_API_URL",
                defaults.github_api.clone(),
            )?,
            sentry_org: args.sentry_org.clone().or_else(|| variable("SENTRY_ORG")),
            tracker: args.tracker.unwrap_or(defaults.tracker),
            ..defaults
        };
        let origin =
            |address: &String| Some(Url::parse(address).ok()?.origin().ascii_serialization());
        let trusted_origins = [&config.sentry_url, &config.github_api]
            .into_iter()
            .filter_map(origin)
            .collect();
        Ok(Self {
            config,
            sentry_token: variable("SENTRY_AUTH_TOKEN").map(Into::into),
            guard: Guard {
                trusted_origins,
                ..Guard::default()
            },
        })
    }

    /// Absent without a token and an organization.
    pub async fn tracker(&self) -> Result<Option<Tracker>, ServiceError> {
        let has_organization = self.config.sentry_org.as_deref().is_some_and(is_slug);
        let token = self
            .sentry_token
            .clone()
            .filter(|_| has_organization || self.config.tracker == TrackerKind::Bugsink);
        match token {
            Some(token) => Tracker::connect(&self.config, token, &self.guard)
                .await
                .map(Some),
            None => Ok(None),
        }
    }

    pub fn github_host(&self) -> String {
        host_of(&self.config.source_of(""))
    }

    /// `text` is what `link` was read from.
    pub async fn fetch(&self, link: Link, text: &str) -> Result<Result<Log, ReadError>, Failure> {
        let own = host_of(&self.config.sentry_url);
        let is_own = |host: &String| {
            *host == own
                || [host, &own]
                    .iter()
                    .all(|it| format!(".{it}").ends_with(".sentry.io"))
        };
        match link {
            Link::Other(hint) => {
                Err(Failure::input(anyhow!("that link names no crash")).hint(hint))
            }
            Link::GitHub(link) => self.github_issue(&link).await,
            Link::Sentry(link) => {
                match link::as_github(&link, text).filter(|it| it.host == self.github_host()) {
                    Some(issue) if !link.host.iter().all(is_own) => self.github_issue(&issue).await,
                    _ if link.host.iter().all(is_own) => self.sentry_event(link).await,
                    _ => Err(elsewhere(&link.host.unwrap_or_default())),
                }
            }
        }
    }

    async fn sentry_event(&self, link: SentryLink) -> Result<Result<Log, ReadError>, Failure> {
        let token = self.sentry_token.clone().ok_or_else(|| {
            let what = if link.host.is_some() { "a Sentry link" } else { "there is no such file, and a Sentry id" };
            Failure::input(anyhow!("{what} needs a token"))
                .hint("set SENTRY_AUTH_TOKEN to a personal token with `event:read`, or save the event's JSON to a file")
        })?;
        let sentry_org = link
            .organization
            .or(self.config.sentry_org.clone())
            .filter(|slug| is_slug(slug));
        if sentry_org.is_none() && self.config.tracker != TrackerKind::Bugsink {
            return Err(
                Failure::input(anyhow!("the Sentry organization is not known"))
                    .hint("give its slug with --sentry-org or SENTRY_ORG"),
            );
        }
        let config = Config {
            sentry_org,
            ..self.config.clone()
        };
        let tracker = Tracker::connect(&config, token, &self.guard)
            .await
            .map_err(service_failure)?;
        let issue = match (link.issue, &link.event) {
            (Some(name), _) => tracker.find_issue(&name, link::is_short_id(&name)).await,
            (None, event) => {
                tracker
                    .issue_of_event(event.as_deref().unwrap_or_default())
                    .await
            }
        };
        let unknown = |what| {
            Failure::input(anyhow!("Sentry has no such {what}"))
                .hint("check the organization, and that the token may read that project")
        };
        let issue = issue
            .map_err(service_failure)?
            .ok_or_else(|| unknown("error"))?;
        let event = match &link.event {
            Some(id) => tracker
                .event(&issue.issue, id)
                .await
                .map_err(service_failure)?
                .ok_or_else(|| unknown("event"))?,
            None => tracker
                .latest_event(&issue.issue)
                .await
                .map_err(service_failure)?,
        };
        let web_url = tracker::issue_page(&config, &issue.issue);
        let issue = crash::Issue {
            id: Some(issue.issue),
            short_id: issue.short_id,
            web_url,
        };
        Ok(crash::read(&event).map(|crash| Log::of(crash::Crash { issue, ..crash })))
    }

    /// The issue's own text, or failing that its first hundred comments.
    async fn github_issue(&self, link: &GitHubLink) -> Result<Result<Log, ReadError>, Failure> {
        if link.host != self.github_host() {
            return Err(elsewhere(&link.host));
        }
        let issues = format!(
            "{}/repos/{}/issues",
            self.config.github_api, link.repository
        );
        let addresses = match link.comment {
            Some(id) => vec![format!("{issues}/comments/{id}")],
            None => {
                vec![
                    format!("{issues}/{}", link.number),
                    format!("{issues}/{}/comments?per_page=100", link.number),
                ]
            }
        };
        let mut log = Err(ReadError::NoCrash);
        for address in addresses {
            let found = self.github_json(&address).await?;
            let posts = found
                .as_array()
                .map_or(std::slice::from_ref(&found), Vec::as_slice);
            let bodies: Vec<_> = posts
                .iter()
                .filter_map(|post| post["body"].as_str())
                .collect();
            match crash::read_any(bodies.join("\n```\n").as_bytes()) {
                Ok(found) => return Ok(Ok(found)),
                // The issue's own words are the report.
                Err(_) if matches!(log, Err(ReadError::OnlyProse(_))) => {}
                unread => log = unread,
            }
        }
        Ok(log.map_err(|error| {
            if matches!(error, ReadError::Empty) {
                ReadError::NoCrash
            } else {
                error
            }
        }))
    }

    /// A public repository needs no token.
    async fn github_json(&self, address: &str) -> Result<Value, Failure> {
        let mut request = http::client(&self.config.github_api, &self.guard)
            .await?
            .get(address);
        if let Some(token) = github_token() {
            request = request.bearer_auth(token.expose_secret());
        }
        let answer = http::send(request.header("accept", "application/vnd.github+json")).await;
        let answer = answer
            .context("GitHub gave no answer")
            .map_err(ServiceError::Passing)?;
        let refused = anyhow!(
            "GitHub answered {} when asked for the issue",
            answer.status().as_u16()
        );
        match answer.status().as_u16() {
            200 => Ok(crash::json::parse_by_parts(answer.body())
                .context("GitHub's answer is not JSON")?),
            404 | 410 => Err(Failure::input(refused)
                .hint("check the link; a private repository needs GITHUB_TOKEN")),
            401 | 403 | 429 => {
                Err(Failure::machine(refused)
                    .hint("set GITHUB_TOKEN to a token that may read issues"))
            }
            _ => Err(Failure::machine(refused).hint("try again later")),
        }
    }
}

pub fn github_token() -> Option<SecretString> {
    variable("GITHUB_TOKEN").map(SecretString::from)
}

/// The services' hints are worded for the server, and here there is no installation.
pub fn service_failure(error: ServiceError) -> Failure {
    let hint = error.next_step().replace("the installation's", "your");
    Failure::machine(error).hint(hint)
}

fn elsewhere(host: &str) -> Failure {
    Failure::input(anyhow!(
        "`{host}` is neither your Sentry nor your GitHub, so it gets no request and no token"
    ))
    .hint("if it is one of them, name it with --sentry-url or --github-api")
}

pub fn host_of(address: &str) -> String {
    Url::parse(address)
        .ok()
        .and_then(|url| url.host_str().map(str::to_owned))
        .unwrap_or_default()
}
