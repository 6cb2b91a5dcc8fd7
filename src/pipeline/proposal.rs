//! The pull request that a reproduction asks for.
//!
//! Titles, commit messages and branch names are not Markdown, so nothing can be fenced off in them. They are built
//! from our own words and from names that hold only allowed characters.

use anyhow::ensure;

use super::{description, patch};
use crate::crash::Crash;
use crate::evidence::{PublicKey, Record};
use crate::model::finding::{Reproduction, Site};
use crate::python::project::test_file::Mark;
use crate::support::digest::sha256;

const MAX_NAME_LENGTH: usize = 60;
const XFAIL_NOTE: &str = "> The test is marked `xfail(strict=True)`: CI passes while the crash happens, and after the \
    fix fails until you remove the mark. What follows, the digests included, describes the test without the mark, as \
    `pytest --runxfail` runs it.\n\n";
const EXPECTED_FAILURE_NOTE: &str = "> The test is marked `expectedFailure`: CI passes while the crash happens, and \
    after the fix reports an unexpected success until you remove the mark. What follows, the digests included, \
    describes the test without the mark.\n\n";

#[derive(Debug, Clone, PartialEq, serde::Serialize, serde::Deserialize)]
pub struct Proposal {
    /// The commit on which the test was confirmed, and so the parent of its commit.
    pub base_commit: String,
    /// Without `refs/heads/`. The same for every event of one Sentry issue, with or without its short id.
    pub branch: String,
    pub title: String,
    pub commit_message: String,
    pub description: String,
    pub test_path: String,
    pub test_source: String,
    pub patch: String,
}

impl Proposal {
    pub(super) fn new(
        record: &Record,
        test: &Reproduction,
        evidence: &str,
        key: &PublicKey,
    ) -> anyhow::Result<Self> {
        let path = &test.test_path;
        let is_ordinary =
            |part: &str| !matches!(part, "" | "." | "..") && !part.eq_ignore_ascii_case(".git");
        ensure!(
            path.split('/').all(is_ordinary),
            "the test's path `{path}` is not inside the repository"
        );

        let title = title(record.crash, record.finding.site.as_ref());
        let role = if test.neutral.is_some() {
            "Written"
        } else {
            "Confirmed, and not written,"
        };
        let source = if record.crash.is_from_log {
            "a traceback"
        } else {
            "an event that Sentry recorded"
        };
        Ok(Self {
            base_commit: record.commit.to_owned(),
            branch: branch(record.crash),
            commit_message: format!(
                "{title}\n\nThe test fails while the crash happens and passes once it no longer does.\n\
                 {role} by crashcase from {source}.\n"
            ),
            title,
            description: description::write(record, test, evidence, key),
            test_path: path.clone(),
            test_source: test.test_source.clone(),
            patch: patch::adding(path, &test.test_source),
        })
    }

    /// For an issue that came back. Its first branch belongs to the pull request that was merged.
    pub fn enter_round(&mut self, round: i32) {
        if round > 1 {
            self.branch += &format!("-{round}");
            self.description.insert_str(
                0,
                "> Sentry reported this issue again after an earlier pull request for it was merged.\n\n",
            );
        }
    }

    /// Marks the test as an expected failure. The patch and the evidence keep it as it was confirmed.
    pub(super) fn expect_failure(&mut self, command: &str) {
        let mark = Mark::for_command(command);
        let Some(marked) = mark.add_to(&self.test_source) else {
            return;
        };
        self.test_source = marked;
        self.description.insert_str(
            0,
            if mark == Mark::Pytest {
                XFAIL_NOTE
            } else {
                EXPECTED_FAILURE_NOTE
            },
        );
        self.commit_message += "It is marked as an expected failure until then.\n";
    }
}

fn title(crash: &Crash, site: Option<&Site>) -> String {
    let exception = site
        .and_then(|site| name(&site.type_name, "_"))
        .unwrap_or("a crash");
    let function = site.and_then(|site| name(site.function.as_deref()?, "_"));
    let file = || name(site?.file.as_deref()?.rsplit('/').next()?, "_");
    let place = function
        .or_else(file)
        .map(|place| format!(" in {place}"))
        .unwrap_or_default();
    // The id comes first: after a function called `close`, Sentry would take it for an order.
    match short_id(crash) {
        Some(id) => format!("Reproduce {id}: {exception}{place}"),
        None => format!("Reproduce {exception}{place}"),
    }
}

pub fn short_id(crash: &Crash) -> Option<&str> {
    // GitHub takes `GH-26` for its own issue 26.
    name(crash.issue.short_id.as_deref()?, "_-").filter(|id| !id.to_uppercase().contains("GH-"))
}

fn branch(crash: &Crash) -> String {
    let is_plain = |id: &str| {
        (1..=40).contains(&id.len()) && id.bytes().all(|byte| byte.is_ascii_alphanumeric())
    };
    match (&crash.issue.id, &crash.event_id) {
        (Some(id), _) if is_plain(id) => format!("crashcase/sentry-{id}"),
        (Some(id), _) | (None, Some(id)) => format!("crashcase/crash-{}", &sha256(id)[..12]),
        (None, None) => format!(
            "crashcase/crash-{}",
            &sha256(serde_json::json!(crash.exceptions).to_string())[..12]
        ),
    }
}

/// The text, if it is one short word of letters, digits, dots and `also` that no link could be made of.
fn name<'a>(text: &'a str, also: &str) -> Option<&'a str> {
    let allowed = |character: char| {
        character.is_ascii_alphanumeric() || character == '.' || also.contains(character)
    };
    let fits = (1..=MAX_NAME_LENGTH).contains(&text.len());
    (fits && text.chars().all(allowed) && !text.to_lowercase().contains("www.")).then_some(text)
}
