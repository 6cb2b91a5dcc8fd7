//! A row for each verdict, put together from the trail and the evidence, and those rows as CSV.

use std::collections::{BTreeMap, HashMap};
use std::sync::LazyLock;

use chrono::{DateTime, SecondsFormat, Utc};
use regex::Regex;
use serde_json::Value;
use uuid::Uuid;

use crate::evidence::audit::{Entry, Event};
use crate::model::check::Standing;
use crate::model::sighting::Origin;
use crate::store::Run;
use crate::support::text::{printable, shorten};

/// Where a formula could begin. A spreadsheet that is set to another separator splits inside the quotes.
static FORMULA: LazyLock<Regex> =
    LazyLock::new(|| Regex::new(r#"(^|[,;])([\s"]*[=+\-@＝＋－＠])"#).expect("a fixed pattern"));

/// Each artifact's path and predicate, by its SHA-256.
pub type Opened = BTreeMap<String, (String, Value)>;

pub struct Artifact<'a> {
    pub path: &'a str,
    pub sha256: &'a str,
    pub predicate: &'a Value,
    /// When the trail recorded it.
    pub at: DateTime<Utc>,
}

pub struct Row<'a> {
    pub run: Uuid,
    pub verdict: i32,
    pub origin: Option<Origin>,
    pub received_at: Option<DateTime<Utc>>,
    pub pull_request_url: Option<&'a str>,
    pub evidence: Artifact<'a>,
    pub last_check: Option<Standing>,
    /// The latest attestation, unless a later commit was not green.
    pub fix: Option<Artifact<'a>>,
    /// Since when every commit has been green.
    pub fixed_at: Option<DateTime<Utc>>,
    pub merged_at: Option<DateTime<Utc>>,
    pub came_back: bool,
}

impl Row<'_> {
    pub fn field(&self, pointer: &str) -> &str {
        self.evidence
            .predicate
            .pointer(pointer)
            .and_then(Value::as_str)
            .unwrap_or_default()
    }

    pub fn issue(&self) -> &str {
        Some(self.field("/sentry/short_id"))
            .filter(|id| !id.is_empty())
            .unwrap_or(self.field("/sentry/issue_id"))
    }

    pub fn is_reproduced(&self) -> bool {
        self.field("/status") == "reproduced"
    }

    pub fn seconds_to_reproduce(&self) -> Option<i64> {
        Some((self.evidence.at - self.received_at.filter(|_| self.is_reproduced())?).num_seconds())
    }

    pub fn seconds_to_fix(&self) -> Option<i64> {
        Some((self.fixed_at? - self.received_at?).num_seconds())
    }
}

/// In the order of their verdicts.
pub fn rows<'a>(entries: &[Entry], runs: &'a [Run], opened: &'a Opened) -> Vec<Row<'a>> {
    let urls: HashMap<Uuid, &str> = runs
        .iter()
        .filter_map(|run| Some((run.id, run.pull_request_url.as_deref()?)))
        .collect();
    let (mut rows, mut received) = (Vec::<Row>::new(), HashMap::new());
    let mut verdicts = HashMap::<Uuid, i32>::new();
    let mut of_run = HashMap::<Uuid, Vec<usize>>::new();
    for Entry { at, event, .. } in entries {
        let artifact = |digest: &String| {
            opened
                .get_key_value(digest)
                .map(|(sha256, (path, predicate))| Artifact {
                    path,
                    sha256,
                    predicate,
                    at: *at,
                })
        };
        match event {
            Event::CrashReceived { run, origin } => drop(received.insert(*run, (*origin, *at))),
            Event::CrashReproduced {
                run,
                evidence_sha256: digest,
                ..
            }
            | Event::CrashRefused {
                run,
                evidence_sha256: Some(digest),
                ..
            } => {
                // Erased verdicts count too.
                let verdict = *verdicts
                    .entry(*run)
                    .and_modify(|count| *count += 1)
                    .or_insert(1);
                let Some(evidence) = artifact(digest) else {
                    continue;
                };
                let ((origin, received_at), own) = (
                    received.get(run).copied().unzip(),
                    of_run.entry(*run).or_default(),
                );
                own.push(rows.len());
                let (last_check, fix, fixed_at, merged_at, came_back) = Default::default();
                let (run, pull_request_url) = (*run, urls.get(run).copied());
                rows.push(Row {
                    run,
                    verdict,
                    origin,
                    received_at,
                    pull_request_url,
                    evidence,
                    last_check,
                    fix,
                    fixed_at,
                    merged_at,
                    came_back,
                });
            }
            Event::CommitChecked {
                run,
                verdict,
                result,
                attestation_sha256,
                ..
            } => {
                let Some(index) = of_run
                    .get(run)
                    .into_iter()
                    .flatten()
                    .find(|index| rows[**index].verdict == *verdict)
                else {
                    continue;
                };
                let row = &mut rows[*index];
                (row.last_check, row.fix) = (
                    Some(*result),
                    attestation_sha256.as_ref().and_then(artifact),
                );
                row.fixed_at = row.fix.as_ref().map(|fix| row.fixed_at.unwrap_or(fix.at));
            }
            Event::PullRequestMerged { run, merged_at, .. } => {
                of_run
                    .get(run)
                    .into_iter()
                    .flatten()
                    .for_each(|index| rows[*index].merged_at = Some(*merged_at));
            }
            Event::CrashRecurred { run, .. } => {
                of_run
                    .get(run)
                    .into_iter()
                    .flatten()
                    .for_each(|index| rows[*index].came_back = true);
            }
            _ => {}
        }
    }
    rows
}

pub fn to_csv(rows: &[Row]) -> anyhow::Result<String> {
    fn shown(value: Option<impl ToString>) -> String {
        value.map(|value| value.to_string()).unwrap_or_default()
    }
    fn time(time: Option<DateTime<Utc>>) -> String {
        shown(time.map(|time| time.to_rfc3339_opts(SecondsFormat::Secs, true)))
    }
    type Column = (&'static str, fn(&Row) -> String);
    let columns: [Column; 22] = [
        ("run", |row| row.run.to_string()),
        ("verdict", |row| row.verdict.to_string()),
        ("origin", |row| {
            shown(serde_json::json!(row.origin).as_str())
        }),
        ("issue", |row| row.issue().into()),
        ("exception", |row| row.field("/exception/type").into()),
        ("message", |row| row.field("/exception/message").into()),
        ("file", |row| row.field("/exception/file").into()),
        ("status", |row| row.field("/status").into()),
        ("reason", |row| row.field("/reason/code").into()),
        ("crashed_at", |row| {
            time(row.field("/times/crashed_at").parse().ok())
        }),
        ("received_at", |row| time(row.received_at)),
        ("verdict_at", |row| time(Some(row.evidence.at))),
        ("seconds_to_reproduce", |row| {
            shown(row.seconds_to_reproduce())
        }),
        ("pull_request", |row| shown(row.pull_request_url)),
        ("last_check", |row| {
            shown(row.last_check.map(Standing::label))
        }),
        ("fixed_at", |row| time(row.fixed_at)),
        ("seconds_to_fix", |row| shown(row.seconds_to_fix())),
        ("merged_at", |row| time(row.merged_at)),
        ("came_back", |row| row.came_back.to_string()),
        ("evidence", |row| row.evidence.path.into()),
        ("evidence_sha256", |row| row.evidence.sha256.into()),
        ("fix", |row| shown(row.fix.as_ref().map(|fix| fix.path))),
    ];
    // Without the byte-order mark, Excel reads UTF-8 as a legacy code page.
    let mut writer = csv::WriterBuilder::new()
        .quote_style(csv::QuoteStyle::Always)
        .from_writer("\u{feff}".as_bytes().to_vec());
    writer.write_record(columns.map(|(name, _)| name))?;
    for row in rows {
        writer.write_record(columns.map(|(_, value)| inert(&value(row))))?;
    }
    Ok(String::from_utf8(writer.into_inner()?)?)
}

fn inert(text: &str) -> String {
    FORMULA
        .replace_all(
            &shorten(&printable(text).replace(['\n', '\t'], " "), 500),
            "$1'$2",
        )
        .into_owned()
}
