//! The command line's books, in the data folder: the day's usage, and a trail in the form of the server's.

use std::cell::Cell;
use std::fs::{self, File};
use std::io::Write;
use std::path::PathBuf;

use anyhow::Context;
use chrono::{NaiveDate, SecondsFormat, Utc};
use serde_json::json;
use uuid::Uuid;

use super::budget::{Call, Ledger, Limits, Usage};
use crate::config::settings::Settings;
use crate::support::digest::sha256;

const TRAIL: &str = "trail.jsonl";
const TODAY: &str = "today.json";

/// For one run.
pub struct LocalLedger {
    folder: PathBuf,
    run: Cell<Usage>,
}

impl LocalLedger {
    pub fn open(settings: &Settings) -> anyhow::Result<Self> {
        let folder = settings.create_data_dir()?.join("advisor");
        fs::create_dir_all(&folder)
            .with_context(|| format!("could not create `{}`", folder.display()))?;
        Ok(Self {
            folder,
            run: Cell::default(),
        })
    }

    /// The trail, locked against other processes for as long as it is open.
    fn lock(&self) -> anyhow::Result<File> {
        let path = self.folder.join(TRAIL);
        let file = File::options()
            .create(true)
            .append(true)
            .open(&path)
            .and_then(|file| file.lock().map(|()| file));
        file.with_context(|| format!("could not write `{}`", path.display()))
    }

    fn today(&self) -> anyhow::Result<Usage> {
        let path = self.folder.join(TODAY);
        if !path.exists() {
            return Ok(Usage::default());
        }
        let (day, usage): (NaiveDate, Usage) = serde_json::from_slice(&fs::read(&path)?)
            .with_context(|| {
                format!(
                    "`{}` is damaged; remove it to count the day anew",
                    path.display()
                )
            })?;
        Ok(if day == Utc::now().date_naive() {
            usage
        } else {
            Usage::default()
        })
    }

    fn add(&self, usage: Usage) -> anyhow::Result<()> {
        let mut file = tempfile::NamedTempFile::new_in(&self.folder)?;
        file.write_all(
            json!([Utc::now().date_naive(), self.today()? + usage])
                .to_string()
                .as_bytes(),
        )?;
        file.persist(self.folder.join(TODAY))?;
        self.run.set(self.run.get() + usage);
        Ok(())
    }
}

impl Ledger for LocalLedger {
    async fn reserve(&self, call: &Call, limits: &Limits) -> anyhow::Result<()> {
        let _lock = self.lock()?;
        limits.check(self.run.get() + call.usage, self.today()? + call.usage)?;
        self.add(call.usage)
    }

    async fn settle(&self, call: &Call, reserved: Usage) -> anyhow::Result<()> {
        let mut trail = self.lock()?;
        let earlier = fs::read_to_string(self.folder.join(TRAIL))?;
        let entry = json!({
            "trail": Uuid::nil(),
            "sequence": earlier.lines().count() + 1,
            "at": Utc::now().to_rfc3339_opts(SecondsFormat::Millis, true),
            "previous": earlier.lines().last().map_or("0".repeat(64), sha256),
            "event": call.event(None),
        });
        trail.write_all(format!("{entry}\n").as_bytes())?;
        self.add(call.usage - reserved)
    }
}
