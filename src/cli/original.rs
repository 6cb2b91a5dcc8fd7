//! The `--event` flag: the user's own copy of the event, which the evidence only names by a keyed digest.

use std::path::PathBuf;

use anyhow::anyhow;
use serde::Deserialize;
use serde_json::Value;

use super::{Failure, input, key};
use crate::app::services::Services;
use crate::config::settings::Settings;
use crate::crash;
use crate::evidence::{DigestKey, Link};
use crate::privacy::{Redacted, redact};

#[derive(clap::Args)]
pub struct Original {
    /// Your copy of the event or the log, to prove that the evidence came from it. Needs the sealing machine's keys.
    #[arg(long, value_name = "FILE")]
    event: Option<PathBuf>,
}

impl Original {
    /// Absent without the flag. An error unless the evidence with this predicate was sealed from it.
    pub async fn linked(&self, predicate: &Value) -> Result<Option<Redacted>, Failure> {
        let Some(path) = &self.event else {
            return Ok(None);
        };
        let log = crash::read_any(input::open(path)?).map_err(|error| {
            let hint = error.hint();
            Failure::input(
                anyhow!(error).context(format!("could not read a crash from `{}`", path.display())),
            )
            .hint(hint)
        })?;
        let Ok(link) = Link::deserialize(&predicate["event"]["original"]) else {
            return Err(Failure::input(anyhow!("the evidence holds no digest of an event"))
                .hint("leave --event out: evidence of the first format holds the redacted event itself"));
        };
        let settings = Settings::from_env()?;
        let key = key_of(&link, &settings).await?;
        let mut events = log
            .crashes
            .into_iter()
            .map(|logged| redact(logged.crash.opened(&settings)));
        let linked = events.find(|event| key.link_to(event) == link);
        linked.map(Some).ok_or_else(|| {
            Failure::refused(anyhow!(
                "the evidence was not sealed from `{}`",
                path.display()
            ))
        })
    }
}

/// A command's key is in the data folder, and a service's in its database.
async fn key_of(link: &Link, settings: &Settings) -> Result<DigestKey, Failure> {
    let mut key = key::digest_key(settings)?;
    let has_database =
        settings.database_url.is_some() || settings.data_dir.join("postgres").exists();
    if key.id() != link.key_id && has_database {
        let services = Services::open(settings.clone()).await?;
        key = DigestKey::new(services.store.data_key(DigestKey::PURPOSE).await?);
        services.store.close().await;
    }
    if key.id() != link.key_id {
        return Err(Failure::input(anyhow!("this machine lacks the key of the event's digest"))
            .hint("run this with the data folder, or the database and master key, that sealed the evidence"));
    }
    Ok(key)
}
