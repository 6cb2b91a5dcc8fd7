//! The links and ids that people copy. They only name a crash: the request always goes to the configured address.

use std::sync::LazyLock;

use regex::Regex;
use url::Url;

use crate::support::validate::is_slug;

/// Slack, Markdown and mail each wrap a link in their own way.
static ADDRESS: LazyLock<Regex> = LazyLock::new(|| {
    let wrapped =
        r#"^(?:\[[^\]]*\]\(|[<("'`])?(?<link>(?i:https?)://[^\s<>|"'`]+)(?:\|[^>]*)?[>"'`]?\.?$"#;
    let bare = r"^(?<bare>(?:[\w-]+\.)+[a-zA-Z]{2,}(?::\d+)?/(?:\S*/)?(?:issues|events|pull)/\S+)$";
    Regex::new(&format!("{wrapped}|{bare}")).expect("a fixed pattern")
});

#[derive(Debug, PartialEq)]
pub enum Link {
    Sentry(SentryLink),
    GitHub(GitHubLink),
    /// An address that names no crash, and what to use in its place.
    Other(&'static str),
}

#[derive(Debug, Default, PartialEq)]
pub struct SentryLink {
    /// Absent for a bare id.
    pub host: Option<String>,
    pub organization: Option<String>,
    /// An id or a short id. Absent only where there is an event.
    pub issue: Option<String>,
    /// An id, `oldest` or `recommended`. Absent for the latest.
    pub event: Option<String>,
}

#[derive(Debug, PartialEq)]
pub struct GitHubLink {
    pub host: String,
    pub repository: String,
    pub number: u64,
    pub comment: Option<u64>,
}

pub fn parse(text: &str) -> Option<Link> {
    let text = text.trim();
    let Some(found) = ADDRESS.captures(text) else {
        return bare_id(text).map(Link::Sentry);
    };
    let address = found.name("link").map_or_else(
        || format!("https://{text}"),
        |link| link.as_str().to_owned(),
    );
    let url = Url::parse(address.trim_end_matches(['.', ',', ';', ')'])).ok()?;
    let host = url.host_str()?.trim_start_matches("www.").to_owned();
    let parts: Vec<&str> = url
        .path_segments()?
        .filter(|part| !part.is_empty())
        .collect();
    if parts.windows(2).any(|pair| pair == ["share", "issue"]) {
        return Some(Link::Other(
            "a shared page has no issue id and no local variables: use the issue's own link",
        ));
    }
    let link = sentry(&url, &host, &parts)
        .filter(|_| host != "github.com")
        .map(Link::Sentry);
    let link = link.or_else(|| github(&url, &host, &parts).map(Link::GitHub));
    Some(link.unwrap_or(Link::Other(
        "use the link of one Sentry issue or event, or of a GitHub issue",
    )))
}

/// The form `/OWNER/NAME/issues/NUMBER` is an older Sentry's too, so only the host can tell the two apart.
pub fn as_github(link: &SentryLink, text: &str) -> Option<GitHubLink> {
    let url = Url::parse(
        ADDRESS
            .captures(text.trim())?
            .name("link")?
            .as_str()
            .trim_end_matches(['.', ',', ')']),
    )
    .ok()?;
    github(
        &url,
        link.host.as_deref()?,
        &Vec::from_iter(url.path_segments()?),
    )
}

fn github(url: &Url, host: &str, parts: &[&str]) -> Option<GitHubLink> {
    let [owner, name, "issues" | "pull", number, ..] = parts else {
        return None;
    };
    (is_slug(owner) && is_slug(name)).then_some(GitHubLink {
        host: host.to_owned(),
        repository: format!("{owner}/{name}"),
        number: number.parse().ok()?,
        comment: url
            .fragment()
            .and_then(|fragment| fragment.strip_prefix("issuecomment-")?.parse().ok()),
    })
}

fn sentry(url: &Url, host: &str, parts: &[&str]) -> Option<SentryLink> {
    let after = |words: &[&str]| {
        parts
            .windows(2)
            .rev()
            .find(|pair| words.contains(&pair[0]))
            .map(|pair| pair[1])
    };
    let searched = url
        .query_pairs()
        .find_map(|(key, value)| bare_id(value.trim()).filter(|_| key == "query"));
    let searched = searched.unwrap_or_default();
    // Bugsink says `issues/issue/ID/event/ID`, and Discover `discover/PROJECT:ID`.
    let issue = after(&["issues", "issue", "shortids"])
        .filter(|id| is_number(id) || is_short_id(id) || is_event_id(id));
    let event = after(&["events", "event", "discover"])
        .and_then(|part| part.rsplit(':').next()?.rsplit("%3A").next());
    let event = event.filter(|id| {
        is_event_id(id) || (issue.is_some() && matches!(*id, "oldest" | "recommended"))
    });

    let subdomain = host
        .strip_suffix(".sentry.io")
        .and_then(|labels| labels.split('.').next());
    let subdomain = subdomain.filter(|label| !matches!(*label, "us" | "us2" | "de"));
    let first = parts
        .first()
        .copied()
        .filter(|first| !matches!(*first, "issues" | "api" | "discover" | "explore"));
    let organization = after(&["organizations"])
        .or(subdomain)
        .or(after(&["projects"]))
        .or(first);
    let link = SentryLink {
        host: Some(host.to_owned()),
        organization: organization.filter(|slug| is_slug(slug)).map(str::to_owned),
        issue: issue.map(str::to_owned).or(searched.issue),
        event: event.map(str::to_owned).or(searched.event),
    };
    (link.issue.is_some() || link.event.is_some()).then_some(link)
}

fn bare_id(text: &str) -> Option<SentryLink> {
    if is_event_id(text) {
        return Some(SentryLink {
            event: Some(text.replace('-', "").to_lowercase()),
            ..SentryLink::default()
        });
    }
    (is_number(text) || is_short_id(text)).then(|| SentryLink {
        issue: Some(text.to_uppercase()),
        ..SentryLink::default()
    })
}

fn is_number(text: &str) -> bool {
    (1..=20).contains(&text.len()) && text.bytes().all(|byte| byte.is_ascii_digit())
}

fn is_event_id(text: &str) -> bool {
    uuid::Uuid::try_parse(text).is_ok() && is_slug(text)
}

/// The project's slug and a counter in base 32.
pub fn is_short_id(text: &str) -> bool {
    let is_counter = |counter: &str| {
        (1..=7).contains(&counter.len()) && counter.bytes().all(|it| it.is_ascii_alphanumeric())
    };
    is_slug(text)
        && !text.contains('.')
        && text
            .rsplit_once('-')
            .is_some_and(|(slug, it)| !slug.is_empty() && is_counter(it))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::support::seeded;

    const EVENT: &str = "9f0e1d2c3b4a59687766554433221100";

    #[test]
    fn every_form_of_a_sentry_link_is_understood() {
        for (text, expected) in [
            (
                "https://mill.sentry.io/issues/7701/?project=4&referrer=slack",
                "mill 7701 -",
            ),
            (
                "<https://mill.sentry.io/issues/7701/events/latest/|KeyError>",
                "mill 7701 -",
            ),
            (
                "[MILL-3F](https://mill.sentry.io/issues/MILL-3F/tags/)",
                "mill MILL-3F -",
            ),
            (
                "mill.sentry.io/issues/7701/events/EVENT/",
                "mill 7701 EVENT",
            ),
            (
                "https://sentry.io/organizations/mill/issues/7701/events/oldest/.",
                "mill 7701 oldest",
            ),
            (
                "https://errors.test/sentry/organizations/mill/issues/7701",
                "mill 7701 -",
            ),
            ("https://errors.test/mill/saw/issues/7701/", "mill 7701 -"),
            (
                "https://de.sentry.io/api/0/projects/mill/saw/events/EVENT/json/",
                "mill - EVENT",
            ),
            ("https://sentry.io/api/0/issues/7701/", "- 7701 -"),
            ("https://mill.sentry.io/discover/saw:EVENT/", "mill - EVENT"),
            (
                "https://mill.sentry.io/issues/?query=MILL-3F",
                "mill MILL-3F -",
            ),
            (
                "https://errors.test/issues/issue/EVENT/event/last/",
                "- EVENT -",
            ),
            ("web-mill-3f\n", "- WEB-MILL-3F -"),
            ("7701", "- 7701 -"),
            ("EVENT", "- - EVENT"),
        ] {
            let Some(Link::Sentry(link)) = parse(&text.replace("EVENT", EVENT)) else {
                panic!("{text}")
            };
            let parts =
                [link.organization, link.issue, link.event].map(|part| part.unwrap_or("-".into()));
            assert_eq!(parts.join(" "), expected.replace("EVENT", EVENT), "{text}");
        }
    }

    #[test]
    fn a_github_link_may_name_a_comment() {
        let expected = GitHubLink {
            host: "github.com".into(),
            repository: "a/b".into(),
            number: 3,
            comment: Some(9),
        };
        assert_eq!(
            parse("https://www.github.com/a/b/issues/3#issuecomment-9"),
            Some(Link::GitHub(expected))
        );
    }

    #[test]
    fn files_lists_and_shared_pages_name_no_crash() {
        for name in ["event.json", "logs/web-1", "app-1.log", "crash"] {
            assert_eq!(parse(name), None);
        }
        for address in [
            "https://mill.sentry.io/issues/",
            "https://mill.sentry.io/share/issue/0a1b/",
        ] {
            assert!(matches!(parse(address), Some(Link::Other(_))));
        }
    }

    proptest! {
        #![proptest_config(seeded::config(500))]

        #[test]
        fn no_link_can_steer_a_request(
            path in seeded::text_from(&["/issues/", "/events/", "/organizations/", "1", "A-1", "..", "%2F", "?query=", "/", "#"]),
        ) {
            if let Some(Link::Sentry(link)) = parse(&format!("https://mill.sentry.io/issues/1{path}")) {
                prop_assert!([link.organization, link.issue, link.event].iter().flatten().all(|part| is_slug(part)));
            }
        }
    }
}
