//! What is known of a crash before its event is read: enough to filter it, route it and tell it from the others.

use chrono::{DateTime, Utc};
use serde_json::Value;

use crate::support::validate::is_slug;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

#[derive(Debug, Clone, Default, PartialEq)]
pub struct Sighting {
    /// The tracker's id for the issue. Safe in a path.
    pub issue: String,
    /// Such as `SHOP-3F`.
    pub short_id: Option<String>,
    /// The project's slug and its number, as far as they are known.
    pub project: Vec<String>,
    pub environment: Option<String>,
    pub level: Option<String>,
    pub last_seen: Option<DateTime<Utc>>,
    pub regressed: bool,
    /// As a list of issues names it.
    pub platform: Option<String>,
    /// The tracker's counts for the issue.
    pub events: Option<i64>,
    pub users: Option<i64>,
}

impl Sighting {
    /// Reads an issue as Sentry, GlitchTip or Bugsink lists it. Absent for what is no error, such as a slow query.
    pub fn of_issue(issue: &Value) -> Option<Self> {
        let either = |ours: &str, bugsinks: &str| {
            if issue[ours].is_null() {
                &issue[bugsinks]
            } else {
                &issue[ours]
            }
        };
        if issue["issueCategory"]
            .as_str()
            .is_some_and(|category| category != "error")
        {
            return None;
        }
        let short_id = name(either("shortId", "friendly_id"));
        let project = &issue["project"];
        let slug = name(&project["slug"])
            .or_else(|| Some(short_id.as_ref()?.rsplit_once('-')?.0.to_lowercase()));
        Some(Self {
            issue: name(&issue["id"])?,
            short_id,
            project: slug
                .into_iter()
                .chain(name(&project["id"]).or_else(|| name(project)))
                .collect(),
            environment: None,
            level: name(&issue["level"]),
            last_seen: either("lastSeen", "last_seen")
                .as_str()
                .and_then(|time| time.parse().ok()),
            regressed: issue["substatus"] == "regressed",
            platform: name(&issue["platform"]),
            events: count(either("count", "digested_event_count")),
            users: count(&issue["userCount"]),
        })
    }
}

/// Sentry says `other` where the client named no platform.
pub fn is_supported(platform: &str) -> bool {
    let platform = platform.to_lowercase();
    platform.starts_with("python") || platform == "other"
}

/// Written as text or as a number, and small enough to be summed.
fn count(value: &Value) -> Option<i64> {
    let count: u64 = value.as_u64().or_else(|| value.as_str()?.parse().ok())?;
    Some(u32::try_from(count).unwrap_or(u32::MAX).into())
}

/// An id or a slug, written as text or as a number.
pub fn name(value: &Value) -> Option<String> {
    value
        .as_str()
        .map(str::to_owned)
        .or_else(|| Some(value.as_u64()?.to_string()))
        .filter(|text| is_slug(text))
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, ToSchema, sqlx::Type)]
#[serde(rename_all = "lowercase")]
#[sqlx(type_name = "text", rename_all = "lowercase")]
pub enum Origin {
    Webhook,
    Poll,
    Backfill,
    Test,
}

impl Origin {
    /// Only these count against the cap, and only their tests are published unasked.
    pub fn is_live(self) -> bool {
        matches!(self, Self::Webhook | Self::Poll)
    }
}

/// As the tracker holds it: not redacted.
pub type Event = zeroize::Zeroizing<Vec<u8>>;
#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use serde_json::json;

    use super::*;
    use crate::support::seeded;

    #[test]
    fn bugsinks_project_is_known_by_its_number_and_its_short_ids() {
        let issue = json!({"id": "0a-1b", "friendly_id": "WEB-SHOP-3", "project": 7, "last_seen": "2026-03-02T10:15:30Z"});
        let sighting = Sighting::of_issue(&issue).unwrap();
        assert_eq!(sighting.project, ["web-shop", "7"]);
        assert!(sighting.last_seen.is_some());
    }

    #[test]
    fn a_slow_query_is_no_crash() {
        assert_eq!(
            Sighting::of_issue(&json!({"id": 1, "issueCategory": "performance"})),
            None
        );
    }

    proptest! {
        #![proptest_config(seeded::config(300))]

        #[test]
        fn only_plain_names_are_kept(text in seeded::text_from(&["1", "a", "-", "../", "?", "\0", "<"])) {
            let issue = json!({"id": "1", "shortId": text, "level": text, "project": {"id": text}, "lastSeen": text});
            let sighting = Sighting::of_issue(&issue).unwrap();
            let kept = sighting.short_id.iter().chain(&sighting.level).chain(&sighting.project);
            prop_assert!(!kept.cloned().collect::<String>().contains(['/', '?', '\0', '<']));
        }
    }
}
