//! One installation's period, as a zip that an auditor can check offline.
//!
//! The audit trail says which evidence belongs in it. So whoever checks the zip can tell that none was left out.

mod archive;
mod counts;
mod index;
mod report;
#[cfg(test)]
mod tests;
mod verify;

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Context, anyhow};
use chrono::{Days, NaiveDate, Utc};
use serde::Deserialize;
use uuid::Uuid;

pub use archive::{MAX_BYTES, is_zip};
pub use counts::Counts;
pub use verify::verify;

use super::services::Services;
use crate::evidence::audit::{self, Entry, Event};
use crate::evidence::{self, Checkpoint, Manifest, PublicKey, Signer, keyring};
use crate::model::installation::Installation;
use crate::store::{Run, Store};
use crate::support::digest::sha256;

const MANIFEST: &str = "manifest.json";
const TRAIL: &str = "trail.jsonl";
const CHECKPOINT: &str = "checkpoint.json";
const EVIDENCE: &str = "evidence/";

type Files = BTreeMap<String, Vec<u8>>;

#[derive(Debug, Clone, Default, Deserialize, utoipa::IntoParams, clap::Args)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
#[command(about = None, long_about = None)]
pub struct Period {
    /// The first day, in UTC, as YYYY-MM-DD [default: 365 days before the last]
    #[arg(long, value_name = "DATE")]
    from: Option<NaiveDate>,
    /// The last day [default: today]
    #[arg(long, value_name = "DATE")]
    to: Option<NaiveDate>,
}

/// A period with its defaults filled in.
#[derive(Debug, Clone, Copy)]
pub struct SettledPeriod {
    pub from: NaiveDate,
    pub to: NaiveDate,
}

impl Period {
    pub fn settled(&self) -> Result<SettledPeriod, ExportError> {
        let to = self.to.unwrap_or(Utc::now().date_naive());
        let from = self
            .from
            .or(to.checked_sub_days(Days::new(365)))
            .filter(|from| *from <= to);
        Ok(SettledPeriod {
            from: from.ok_or(ExportError::Backwards)?,
            to,
        })
    }
}

impl SettledPeriod {
    pub fn file_name(self) -> String {
        format!("crashcase-{}-to-{}.zip", self.from, self.to)
    }
}

impl From<SettledPeriod> for Period {
    fn from(SettledPeriod { from, to }: SettledPeriod) -> Self {
        Self {
            from: Some(from),
            to: Some(to),
        }
    }
}

#[derive(Debug, thiserror::Error)]
pub enum ExportError {
    #[error("the period ends before it begins")]
    Backwards,
    #[error("the export would be over the limit of {} MB; choose a shorter period", MAX_BYTES >> 20)]
    TooLarge,
    #[error("what is stored does not verify: {0:#}")]
    NotWhole(anyhow::Error),
    #[error(transparent)]
    Failed(#[from] anyhow::Error),
}

impl From<sqlx::Error> for ExportError {
    fn from(error: sqlx::Error) -> Self {
        Self::Failed(error.into())
    }
}

pub struct Export {
    pub file_name: String,
    pub zip: Vec<u8>,
    pub artifacts: usize,
}

/// What the store holds of the period.
struct Gathered {
    name: String,
    manifest: Manifest,
    lines: Vec<String>,
    entries: Vec<Entry>,
    runs: Vec<Run>,
    /// Each whom the trail names, with their address unless they have been removed.
    users: Vec<(Uuid, Option<String>)>,
    artifacts: Files,
}

/// Over one installation or all, as their exports would count.
pub async fn count(
    store: &Store,
    installation: Option<Uuid>,
    period: SettledPeriod,
) -> anyhow::Result<Counts> {
    let mut entries = Vec::new();
    for installation in store
        .installations(installation.as_ref().map(std::slice::from_ref))
        .await?
    {
        let lines = store.trail_lines(installation.id).await?;
        entries.extend(audit::check(installation.id, &lines, &[]).context("the audit trail")?);
    }
    Ok(Counts::of(&entries, period.from..=period.to))
}

pub async fn build(
    services: &Services,
    installation: &Installation,
    period: &Period,
) -> Result<Export, ExportError> {
    let gathered = gather(services, installation, period).await?;
    let (signer, keys) = (
        Signer::load_or_create(&services.settings)?,
        keyring::all(&services.settings)?,
    );
    tokio::task::spawn_blocking(move || pack(gathered, &signer, keys))
        .await
        .context("the export panicked")?
}

async fn gather(
    services: &Services,
    installation: &Installation,
    period: &Period,
) -> Result<Gathered, ExportError> {
    let (store, id, exported_at) = (&services.store, installation.id, Utc::now());
    let SettledPeriod { from, to } = period.settled()?;
    let manifest = Manifest {
        installation: id,
        from,
        to,
        exported_at,
        files: BTreeMap::new(),
    };

    // The checkpoints first, or one could count an entry that came after the lines were read.
    let mut checkpoints = store.trail_ends(Some(id)).await?;
    for envelope in store.checkpoints(Some(id)).await? {
        let opened = Checkpoint::open(envelope.as_bytes(), &[]).context("a checkpoint");
        checkpoints.push(opened.map_err(ExportError::NotWhole)?.0);
    }
    let lines = store.trail_lines(id).await?;
    let entries = audit::check(id, &lines, &checkpoints)
        .context("the audit trail")
        .map_err(ExportError::NotWhole)?;

    let wanted = due(&entries, &manifest);
    let ids: Vec<Uuid> = BTreeSet::from_iter(wanted.values().copied())
        .into_iter()
        .collect();
    let (mut artifacts, mut size) = (Files::new(), lines.iter().map(String::len).sum::<usize>());
    for some in ids.chunks(100) {
        for (run, verdict, name, content) in store.artifacts(some).await? {
            if wanted.contains_key(&*sha256(&content)) {
                size += content.len();
                artifacts.insert(format!("{EVIDENCE}{run}/{verdict}/{name}"), content);
            }
        }
        if size > MAX_BYTES {
            return Err(ExportError::TooLarge);
        }
    }
    let (name, runs) = (
        installation.config.name.clone(),
        store.runs_by_id(&ids).await?,
    );
    let known = store.users().await?;
    let address = |id| {
        known
            .iter()
            .find(|user| user.id == id)
            .map(|user| user.email.clone())
    };
    Ok(Gathered {
        users: counts::users(&entries)
            .into_iter()
            .map(|id| (id, address(id)))
            .collect(),
        name,
        manifest,
        lines,
        entries,
        runs,
        artifacts,
    })
}

fn pack(
    gathered: Gathered,
    signer: &Signer,
    mut keys: Vec<PublicKey>,
) -> Result<Export, ExportError> {
    let Gathered {
        name,
        mut manifest,
        lines,
        entries,
        runs,
        users,
        artifacts: mut files,
    } = gathered;
    let mut opened = BTreeMap::new();
    for (path, content) in &files {
        let verified = evidence::verify(content, None)
            .context(path.clone())
            .map_err(ExportError::NotWhole)?;
        if !keys.contains(&verified.key) {
            keys.push(verified.key.clone());
        }
        opened.insert(sha256(content), (path.clone(), verified.predicate));
    }
    let (rows, artifacts) = (index::rows(&entries, &runs, &opened), files.len());
    let last = lines
        .last()
        .ok_or_else(|| ExportError::NotWhole(anyhow!("the audit trail is empty")))?;
    let end = Checkpoint {
        trail: manifest.installation,
        length: lines.len() as i64,
        sha256: sha256(last),
    };
    let others = [
        (
            "report.html",
            report::render(&name, &manifest, &rows, &end, &keys, &entries, &users)?,
        ),
        ("index.csv", index::to_csv(&rows)?),
        ("keys.pem", keys.iter().map(PublicKey::to_pem).collect()),
        (TRAIL, lines.join("\n") + "\n"),
        (CHECKPOINT, end.seal(signer)),
    ];
    files.extend(others.map(|(path, text)| (path.to_owned(), text.into_bytes())));
    manifest.files = files
        .iter()
        .map(|(path, content)| (path.clone(), sha256(content)))
        .collect();
    files.insert(MANIFEST.to_owned(), manifest.seal(signer).into_bytes());
    if files.values().map(Vec::len).sum::<usize>() > MAX_BYTES {
        return Err(ExportError::TooLarge);
    }
    verify::check(&files, &[]).map_err(ExportError::NotWhole)?;
    let file_name = SettledPeriod {
        from: manifest.from,
        to: manifest.to,
    }
    .file_name();
    Ok(Export {
        file_name,
        zip: archive::write(&files)?,
        artifacts,
    })
}

/// The SHA-256 of all evidence of each run that had any sealed in the period, with that run. What was erased
/// is not due.
fn due<'a>(entries: &'a [Entry], manifest: &Manifest) -> BTreeMap<&'a str, Uuid> {
    let sealed = |entry: &'a Entry| match &entry.event {
        Event::CrashReproduced {
            run,
            evidence_sha256: digest,
            ..
        }
        | Event::CrashRefused {
            run,
            evidence_sha256: Some(digest),
            ..
        }
        | Event::CommitChecked {
            run,
            attestation_sha256: Some(digest),
            ..
        } => Some((digest.as_str(), *run)),
        _ => None,
    };
    let within = entries
        .iter()
        .filter(|entry| (manifest.from..=manifest.to).contains(&entry.at.date_naive()));
    let runs: BTreeSet<Uuid> = within.filter_map(sealed).map(|(_, run)| run).collect();
    let erased = erased(entries);
    let all = entries.iter().filter_map(sealed);
    all.filter(|(digest, run)| runs.contains(run) && !erased.contains(digest))
        .collect()
}

/// The SHA-256 of each piece of evidence that was erased, at any time.
fn erased(entries: &[Entry]) -> BTreeSet<&str> {
    let lists = entries.iter().filter_map(|entry| match &entry.event {
        Event::ValuesErased {
            evidence_sha256, ..
        } => Some(evidence_sha256),
        _ => None,
    });
    lists.flatten().map(String::as_str).collect()
}
