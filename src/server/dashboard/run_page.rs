//! One run's page. What it shows of the crash is read from the sealed evidence, and only if the seal holds.
//! Production's values are shown only to an admin who asks for them.

use std::sync::Arc;

use askama::Template;
use axum::extract::{Path, State};
use serde::Deserialize;
use serde_json::Value;
use uuid::Uuid;

use super::{Page, Shell, render, shell, when};
use crate::advisor::Advice;
use crate::crash::{self, Crash, Frame};
use crate::evidence::{self, PublicKey, Signer};
use crate::followup::short;
use crate::model::finding::{Fidelity, Observation, Origin, Site, TestValue};
use crate::model::publication::StoredCheck;
use crate::privacy::{Redacted, redact};
use crate::python::project::test_file::highlighted;
use crate::remote::tracker::issue_page;
use crate::server::access::Access;
use crate::server::{App, Problem};
use crate::store::{self, Run};
use crate::support::text::shorten;

const LONGEST_LOCAL: usize = 600;

#[derive(Template)]
#[template(path = "run.html")]
struct RunPage {
    shell: Shell,
    run: Run,
    issue_url: Option<String>,
    file_names: Vec<String>,
    timings: Vec<Timing>,
    checks: Vec<StoredCheck>,
    advice: Vec<(store::JobKind, Advice)>,
    sealed: Option<Sealed>,
    flaw: Option<String>,
    /// Whose frames are shown.
    crash: Crash,
    is_revealed: bool,
    /// Whether those frames are production's.
    is_production: bool,
}

#[derive(Deserialize)]
struct Timing {
    step: String,
    milliseconds: u64,
}

#[derive(Deserialize)]
struct Sealed {
    exception: Option<Site>,
    test: Option<Test>,
    observations: Vec<Observation>,
    #[serde(skip)]
    crash: Crash,
    #[serde(skip)]
    facts: Vec<(&'static str, String)>,
    #[serde(skip)]
    is_own_key: bool,
}

#[derive(Deserialize)]
struct Test {
    path: String,
    text: String,
    command: String,
    cause: Option<String>,
    fidelity: Fidelity,
    values: Vec<TestValue>,
}

pub async fn show(access: Access, State(app): State<Arc<App>>, Path(id): Path<Uuid>) -> Page {
    render(page(&access, &app, access.run(id).await?).await?)
}

pub async fn reveal(access: Access, State(app): State<Arc<App>>, Path(id): Path<Uuid>) -> Page {
    let run = access.run(id).await?;
    let event = access.reveal(&run).await?;
    let mut page = page(&access, &app, run).await?;
    page.is_revealed = true;
    if let Some(crash) = event.and_then(|event| crash::read(&event).ok()) {
        (page.crash, page.is_production) = (Crash::clone(&redact(crash)), true);
    }
    render(page)
}

async fn page(access: &Access, app: &App, run: Run) -> Result<RunPage, Problem> {
    let (config, files) = (
        access.installation(run.installation_id).await?.config,
        access.files(&run, None).await?,
    );
    let file = |wanted: &str| {
        files
            .iter()
            .find(|(name, _)| name == wanted)
            .map(|(_, content)| content)
    };
    let verdict: Value = file("verdict.json")
        .and_then(|json| serde_json::from_slice(json).ok())
        .unwrap_or_default();
    let key = Signer::load_or_create(&app.services.settings)?.public_key();
    let (mut sealed, flaw) = match file("evidence.json")
        .map(|evidence| unseal(evidence, &key))
        .transpose()
    {
        Ok(sealed) => (sealed, None),
        Err(flaw) => (None, Some(flaw.to_string())),
    };
    Ok(RunPage {
        shell: shell(access, "runs"),
        crash: sealed
            .as_mut()
            .map(|it| std::mem::take(&mut it.crash))
            .unwrap_or_default(),
        is_revealed: false,
        is_production: run.holds_values(),
        issue_url: issue_page(&config, &run.issue)
            .filter(|_| run.origin != crate::model::sighting::Origin::Test),
        file_names: files.iter().map(|(name, _)| name.clone()).collect(),
        timings: Deserialize::deserialize(&verdict["timings"]).unwrap_or_default(),
        checks: access.checks(&run).await?,
        advice: access.advice(&run).await?,
        run,
        sealed,
        flaw,
    })
}

fn unseal(evidence: &[u8], own_key: &PublicKey) -> anyhow::Result<Sealed> {
    let verified = evidence::verify(evidence, None)?;
    let predicate = &verified.predicate;
    let event = Redacted::from_stored(
        predicate["event"]["text"]
            .as_str()
            .unwrap_or_default()
            .as_bytes(),
    )?;
    let places = [
        ("Commit", "/source/commit"),
        ("Runtime", "/environment/runtime"),
        ("Image", "/environment/image"),
        ("Test SHA-256", "/test/sha256"),
        ("Event SHA-256", "/event/sha256"),
    ];
    let facts = places
        .into_iter()
        .filter_map(|(name, path)| Some((name, predicate.pointer(path)?.as_str()?.into())));
    Ok(Sealed {
        crash: Crash::clone(&event),
        facts: facts.chain([("Key", verified.key.id())]).collect(),
        is_own_key: verified.key == *own_key,
        ..Sealed::deserialize(predicate)?
    })
}

impl RunPage {
    fn is_withheld(&self) -> bool {
        self.run.holds_values() && !self.is_revealed
    }

    /// Each with whether it is a fix.
    fn advice_given(&self) -> Vec<(bool, &Advice)> {
        self.advice
            .iter()
            .map(|(kind, advice)| (*kind == store::JobKind::ModelFix, advice))
            .collect()
    }

    fn total_milliseconds(&self) -> u64 {
        self.timings
            .iter()
            .map(|timing| timing.milliseconds)
            .sum::<u64>()
            .max(1)
    }
}

impl Timing {
    fn duration(&self) -> String {
        match self.milliseconds {
            short @ ..1000 => format!("{short} ms"),
            long => format!("{:.1} s", long as f64 / 1000.0),
        }
    }
}

/// The parts between backticks, which are code, and the others.
pub fn spans(sentence: &str) -> Vec<(bool, &str)> {
    sentence
        .split('`')
        .enumerate()
        .map(|(index, part)| (index % 2 == 1, part))
        .collect()
}

fn origin_of(value: &TestValue) -> &'static str {
    match value.origin {
        Origin::Recorded => "recorded",
        Origin::Inferred => "inferred",
        Origin::Repository => "from the repository",
        Origin::StandIn => "stand-in",
        Origin::MadeUp => "made up",
    }
}

/// Each with its number, and whether it is the frame's own line.
fn source_lines(frame: &Frame) -> Vec<(i64, bool, &str)> {
    let first = i64::from(frame.line) - frame.lines_before.len() as i64;
    let lines = frame
        .lines_before
        .iter()
        .chain(&frame.line_text)
        .chain(&frame.lines_after);
    (first..)
        .zip(lines)
        .map(|(number, text)| (number, number == i64::from(frame.line), text.as_str()))
        .collect()
}

fn local(value: &Value) -> String {
    fn written(value: &Value) -> String {
        match value {
            Value::String(repr) => repr.clone(),
            Value::Null => "[removed]".into(),
            Value::Array(items) => format!(
                "[{}]",
                items.iter().map(written).collect::<Vec<_>>().join(", ")
            ),
            Value::Object(items) => {
                let pairs: Vec<_> = items
                    .iter()
                    .map(|(key, item)| format!("{key}: {}", written(item)))
                    .collect();
                format!("{{{}}}", pairs.join(", "))
            }
            other => other.to_string(),
        }
    }
    shorten(&written(value), LONGEST_LOCAL)
}
