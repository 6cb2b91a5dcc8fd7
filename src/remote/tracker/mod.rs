//! The error tracker's API: Sentry's, GlitchTip's imitation of it, and Bugsink's own.

mod api;

use anyhow::anyhow;
use api::{Api, Reply};
use secrecy::SecretString;
use serde_json::{Value, json};
use url::Url;
use uuid::Uuid;

use crate::model::sighting::{Sighting, name};

use crate::http::{Guard, ServiceError, encode};
use crate::model::installation::{Config, TrackerKind};
use crate::model::publication::PullRequestLink;
use TrackerKind::{Bugsink, Glitchtip, Sentry};

const HOSTED: &str = "https://sentry.io";
const BUGSINK: &str = "/api/canonical/0";
const PAGE_SIZE: usize = 100;

pub struct Tracker {
    kind: TrackerKind,
    /// The organization's region.
    api: Api,
    /// The configured address, where integrations live.
    home: Api,
    organization: String,
    /// As `&environment=…`, for Sentry alone.
    environments: String,
}

pub struct Page {
    pub issues: Vec<Sighting>,
    pub next: Option<String>,
}

pub use crate::model::sighting::Event;

/// The issue's page for a person.
pub fn issue_page(config: &Config, issue: &str) -> Option<String> {
    let (base, issue) = (
        &config.sentry_url,
        Some(issue).filter(|issue| crate::support::validate::is_slug(issue))?,
    );
    Some(match (config.tracker, &config.sentry_org) {
        (Bugsink, _) => format!("{base}/issues/issue/{issue}/event/last/"),
        (Sentry, Some(organization)) => {
            format!("{base}/organizations/{organization}/issues/{issue}/")
        }
        (Glitchtip, Some(organization)) => format!("{base}/{organization}/issues/{issue}"),
        (_, None) => return None,
    })
}

impl Tracker {
    pub async fn connect(
        config: &Config,
        token: SecretString,
        guard: &Guard,
    ) -> Result<Self, ServiceError> {
        let organization = format!(
            "/api/0/organizations/{}",
            config.sentry_org.as_deref().unwrap_or_default()
        );
        let home = Api::new(
            config.tracker.title(),
            &config.sentry_url,
            token.clone(),
            guard,
        )
        .await?;
        let mut api = home.clone();
        // This needs `org:read`. Without it, the operator can name the region as the address.
        if config.sentry_url == HOSTED
            && let Ok(found) = home.get(&format!("{organization}/")).await?.json()
            && let Some(region) = api::region(&found)
        {
            api = Api::new(config.tracker.title(), &region, token, guard).await?;
        }
        let wanted = config
            .environments
            .iter()
            .filter(|_| config.tracker == Sentry);
        let environments = wanted
            .map(|name| format!("&environment={}", encode(name)))
            .collect();
        Ok(Self {
            kind: config.tracker,
            api,
            home,
            organization,
            environments,
        })
    }

    /// Unresolved issues, the most lately seen first.
    pub async fn unresolved(&self, cursor: Option<&str>) -> Result<Page, ServiceError> {
        let organization = &self.organization;
        let mut path = match self.kind {
            Sentry => {
                format!("{organization}/issues/?query=is%3Aunresolved&sort=date&limit={PAGE_SIZE}")
            }
            Glitchtip => format!(
                "{organization}/issues/?query=is%3Aunresolved&sort=-last_seen&limit={PAGE_SIZE}"
            ),
            Bugsink => format!("{BUGSINK}/issues/?state=open&sort=last_seen&order=desc"),
        };
        path.extend(cursor.map(|cursor| format!("&cursor={}", encode(cursor))));
        let reply = self.list(&path).await?;
        let (linked, list) = (reply.next_cursor(), reply.json()?);
        let in_body = || {
            let next = Url::parse(list["next"].as_str()?).ok()?;
            next.query_pairs()
                .find(|(key, _)| key == "cursor")
                .map(|(_, cursor)| cursor.into_owned())
        };
        Ok(Page {
            issues: items(&list)?
                .iter()
                .filter_map(Sighting::of_issue)
                .collect(),
            next: linked.or_else(in_body),
        })
    }

    /// Absent where there is none, or where it is no error.
    pub async fn find_issue(
        &self,
        name: &str,
        is_short_id: bool,
    ) -> Result<Option<Sighting>, ServiceError> {
        if is_short_id && self.kind == Sentry {
            let found = self
                .find(&format!("{}/shortids/{}/", self.organization, encode(name)))
                .await?;
            return Ok(Sighting::of_issue(&found["group"]));
        }
        Ok(Sighting::of_issue(
            &self.find(&format!("{}/", self.issue_path(name))).await?,
        ))
    }

    pub async fn issue_of_event(&self, event: &str) -> Result<Option<Sighting>, ServiceError> {
        match name(
            &self
                .find(&format!(
                    "{}/eventids/{}/",
                    self.organization,
                    encode(event)
                ))
                .await?["groupId"],
        ) {
            Some(issue) => self.find_issue(&issue, false).await,
            None => Ok(None),
        }
    }

    /// Only of the wanted environments, unless Sentry has yet to see one of them and so answers 404. The filter then
    /// works on each fetched event, as it does anyway.
    async fn list(&self, path: &str) -> Result<Reply, ServiceError> {
        let filtered = self
            .api
            .get(&format!("{path}{}", self.environments))
            .await?;
        if !filtered.is_not_found() || self.environments.is_empty() {
            return Ok(filtered);
        }
        let whole = self.api.get(path).await?;
        if !whole.is_not_found() {
            tracing::warn!(
                "Sentry does not know one of the installation's environments, so all are listed"
            );
        }
        Ok(whole)
    }

    /// `null` where it is not found.
    async fn find(&self, path: &str) -> Result<Value, ServiceError> {
        let reply = self.api.get(path).await?;
        if reply.is_not_found() {
            Ok(Value::Null)
        } else {
            reply.json()
        }
    }

    /// From a wanted environment where Sentry has one.
    pub async fn latest_event(&self, issue: &str) -> Result<Event, ServiceError> {
        let latest = format!("{}/events/latest/", self.issue_path(issue));
        let found = match self.kind {
            Bugsink => match self.event_ids(issue).await?.first() {
                Some(id) => self.event(issue, id).await?,
                None => None,
            },
            _ if self.environments.is_empty() => self.fetch_event(&latest).await?,
            _ => match self
                .fetch_event(&format!("{latest}?{}", &self.environments[1..]))
                .await?
            {
                None => self.fetch_event(&latest).await?,
                found => found,
            },
        };
        // Sentry indexes an event some time after it has announced the issue.
        found.ok_or_else(|| anyhow!("{} has no event for issue {issue}", self.kind.title()).into())
    }

    /// One page of them, newest first.
    pub async fn event_ids(&self, issue: &str) -> Result<Vec<String>, ServiceError> {
        let path = match self.kind {
            Sentry => format!("{}/events/?per_page=20", self.issue_path(issue)),
            Glitchtip => format!("{}/events/?limit=20", self.issue_path(issue)),
            Bugsink => format!("{BUGSINK}/events/?issue={}", encode(issue)),
        };
        let list = self.list(&path).await?.json()?;
        let key = if self.kind == Sentry { "eventID" } else { "id" };
        Ok(items(&list)?
            .iter()
            .filter_map(|event| name(&event[key]))
            .collect())
    }

    pub async fn event(&self, issue: &str, id: &str) -> Result<Option<Event>, ServiceError> {
        self.fetch_event(&match self.kind {
            Sentry => format!("{}/events/{id}/", self.issue_path(issue)),
            Glitchtip => format!(
                "{}/issues/{}/events/{id}/json/",
                self.organization,
                encode(issue)
            ),
            Bugsink => format!("{BUGSINK}/events/{id}/"),
        })
        .await
    }

    /// Looks first, since an earlier try may have succeeded with its answer lost.
    pub async fn comment(&self, issue: &str, text: &str) -> Result<(), ServiceError> {
        let under = |tail| format!("{}/{tail}/", self.issue_path(issue));
        let (listing, path, body) = match self.kind {
            Sentry => (under("notes"), under("notes"), json!({"text": text})),
            Glitchtip => (
                under("comments"),
                under("comments"),
                json!({"data": {"text": text}}),
            ),
            Bugsink => (
                format!("{BUGSINK}/issue-history/?issue={}", encode(issue)),
                format!("{BUGSINK}/issue-comments/"),
                json!({"issue": issue, "comment": text}),
            ),
        };
        let earlier = self.api.get(&listing).await?.json()?;
        if items(&earlier)?
            .iter()
            .any(|note| note["data"]["text"] == text || note["comment"] == text)
        {
            return Ok(());
        }
        let reply = self.api.post(&path, body).await?;
        if reply.is_already_posted() {
            Ok(())
        } else {
            reply.bytes().map(drop)
        }
    }

    /// Shows as `repository#number` beside the issue. Sentry keeps one for each integration, so this can be repeated.
    pub async fn link(
        &self,
        integration: Uuid,
        issue: &str,
        repository: &str,
        PullRequestLink { number, url }: &PullRequestLink,
    ) -> Result<(), ServiceError> {
        let number = number.to_string();
        let id = issue
            .parse::<u64>()
            .map_or_else(|_| json!(issue), Value::from);
        let link =
            json!({"issueId": id, "webUrl": url, "project": repository, "identifier": number});
        let path = format!("/api/0/sentry-app-installations/{integration}/external-issues/");
        self.home.post(&path, link).await?.bytes().map(drop)
    }

    async fn fetch_event(&self, path: &str) -> Result<Option<Event>, ServiceError> {
        let reply = self.api.get(path).await?;
        if reply.is_not_found() {
            Ok(None)
        } else {
            Ok(Some(reply.bytes()?.into()))
        }
    }

    fn issue_path(&self, issue: &str) -> String {
        let prefix = match self.kind {
            Sentry => &self.organization,
            Glitchtip => "/api/0",
            Bugsink => BUGSINK,
        };
        format!("{prefix}/issues/{}", encode(issue))
    }
}

fn items(list: &Value) -> anyhow::Result<&Vec<Value>> {
    list.as_array()
        .or(list["results"].as_array())
        .ok_or_else(|| anyhow!("the tracker's answer is not a list"))
}
