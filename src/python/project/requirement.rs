//! One requirement, parsed into parts and written anew, so that no text of a repository reaches the resolver as it is.

use std::fmt;
use std::str::FromStr;
use std::sync::LazyLock;

use pep440_rs::{Operator, Version, VersionSpecifiers};
use pep508_rs::MarkerTree;
use regex::Regex;

const MAX_LENGTH: usize = 1000;
const MAX_BRACKETS: usize = 32;

static SHAPE: LazyLock<Regex> = LazyLock::new(|| {
    Regex::new(
        r"^([A-Za-z0-9._-]+)\s*(?:\[([^\]]*)\])?\s*(?:(@.*?)|\(?([^;()@]*)\)?)\s*(?:;(.*))?$",
    )
    .expect("valid")
});

#[derive(Debug, Clone, PartialEq)]
pub struct Requirement {
    /// Normalized, like the extras.
    pub name: String,
    pub extras: Vec<String>,
    pub versions: VersionSpecifiers,
    pub marker: Option<String>,
    /// The repository takes it from a URL or from version control. The address is not kept.
    pub from_url: bool,
}

impl Requirement {
    /// Any version of a distribution whose name is already normalized.
    pub fn named(name: &str) -> Self {
        let versions = VersionSpecifiers::empty();
        Self {
            name: name.to_owned(),
            extras: Vec::new(),
            versions,
            marker: None,
            from_url: false,
        }
    }

    /// The one version that it allows, if it is pinned.
    pub fn pin(&self) -> Option<&Version> {
        let exact = |operator| matches!(operator, Operator::Equal | Operator::ExactEqual);
        self.versions
            .iter()
            .find(|specifier| exact(*specifier.operator()))
            .map(|specifier| specifier.version())
    }
}

impl FromStr for Requirement {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        if text.len() > MAX_LENGTH {
            return Err(format!(
                "a requirement is longer than {MAX_LENGTH} characters"
            ));
        }
        let text: String = text
            .trim()
            .chars()
            .map(|c| if c.is_whitespace() { ' ' } else { c })
            .collect();
        let invalid = |what: &str| format!("`{}` {what}", without_addresses(&text));
        let parts = SHAPE
            .captures(&text)
            .ok_or_else(|| invalid("is not a requirement"))?;
        let part = |index| parts.get(index).map_or("", |part| part.as_str().trim());
        let name =
            normalized(part(1)).ok_or_else(|| invalid("does not start with a package's name"))?;
        if [".whl", ".zip", ".gz", ".tgz", ".bz2", ".xz", ".tar"]
            .iter()
            .any(|ending| part(1).ends_with(ending))
        {
            return Err(invalid("names a file, not a package"));
        }
        let extras = part(2)
            .split(',')
            .filter(|extra| !extra.trim().is_empty())
            .map(normalized)
            .collect::<Option<_>>();
        let versions = parse_versions(part(4))
            .ok_or_else(|| invalid("has no valid version, such as `==1.2`"))?;
        let marker = Some(part(5)).filter(|marker| !marker.is_empty());
        if marker.is_some_and(|marker| !is_marker(marker)) {
            return Err(invalid("has an invalid marker"));
        }
        Ok(Self {
            name,
            extras: extras.ok_or_else(|| invalid("has an invalid extra"))?,
            versions,
            marker: marker.map(String::from),
            from_url: !part(3).is_empty(),
        })
    }
}

impl fmt::Display for Requirement {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&self.name)?;
        if !self.extras.is_empty() {
            write!(formatter, "[{}]", self.extras.join(","))?;
        }
        write!(formatter, "{}", self.versions)?;
        self.marker
            .iter()
            .try_for_each(|marker| write!(formatter, " ; {marker}"))
    }
}

/// A distribution's name as indexes compare it, or `None` if it is no name.
pub fn normalized(name: &str) -> Option<String> {
    let name = name.trim();
    let is_valid = name.len() <= 200
        && name.starts_with(|c: char| c.is_ascii_alphanumeric())
        && name.ends_with(|c: char| c.is_ascii_alphanumeric())
        && name
            .chars()
            .all(|c| c.is_ascii_alphanumeric() || "-_.".contains(c));
    let words: Vec<_> = name
        .split(['-', '_', '.'])
        .filter(|word| !word.is_empty())
        .collect();
    is_valid.then(|| words.join("-").to_ascii_lowercase())
}

pub fn parse_versions(text: &str) -> Option<VersionSpecifiers> {
    let text = text.trim().trim_end_matches(',');
    text.is_ascii().then(|| text.parse().ok()).flatten()
}

/// Quoted text in a marker is free, so it is kept clear of all that means something in a requirements file.
fn is_marker(text: &str) -> bool {
    text.chars()
        .all(|c| c.is_ascii_alphanumeric() || " _.,'\"()<>=!~*-+".contains(c))
        && !text.contains(" -")
        && text.matches('(').count() <= MAX_BRACKETS
        && text.matches(['\'', '"']).count() <= 2 * MAX_BRACKETS
        && MarkerTree::from_str(text).is_ok()
}

/// For messages. An address may hold a password.
pub fn without_addresses(text: &str) -> String {
    let words: Vec<_> = text
        .split(' ')
        .map(|word| {
            if word.contains("://") {
                "<address>"
            } else {
                word
            }
        })
        .collect();
    words
        .join(" ")
        .chars()
        .filter(|c| !c.is_control())
        .take(120)
        .collect()
}
