//! What `check`, `replay`, `bisect` and `matrix` share: a sealed test, and a repository to run it in.

use std::path::PathBuf;
use std::sync::Arc;

use anyhow::anyhow;

use super::progress::TerminalProgress;
use super::trust::Trust;
use super::verify::MAX_EVIDENCE_BYTES;
use super::worker::connect_sandbox;
use super::{Failure, cases, input, unless_interrupted};
use crate::config::settings::Settings;
use crate::evidence::{Sealed, keyring};
use crate::followup::Rechecker;
use crate::repository::{Repository, RepositoryError};
use crate::support::text::printable;

#[derive(clap::Args)]
pub struct Subject {
    /// The evidence.json of a reproduced crash, or `-` for standard input. Or one of the server's cases, by its id or a
    /// short id.
    evidence: PathBuf,
    /// The git repository. Nothing in it is changed.
    #[arg(long, value_name = "DIR")]
    pub(super) repo: PathBuf,
    #[command(flatten)]
    trust: Trust,
}

pub struct Opened {
    pub sealed: Sealed,
    pub repository: Repository,
}

impl Subject {
    /// A name with no folder and no ending that is no file either, on a machine that has the server's database.
    fn case(&self, settings: &Settings) -> Option<&str> {
        let has_database =
            settings.database_url.is_some() || settings.data_dir.join("postgres").exists();
        let is_name = |name: &&str| *name != "-" && !name.contains(['/', '.']);
        self.evidence
            .to_str()
            .filter(is_name)
            .filter(|_| has_database && !self.evidence.exists())
    }

    pub async fn open(&self, settings: &Settings) -> Result<Opened, Failure> {
        let mut trusted = self.trust.keys()?;
        let evidence = match self.case(settings) {
            Some(name) => {
                if trusted.is_empty() {
                    trusted = keyring::all(settings)?;
                }
                cases::evidence_of(settings, name).await?
            }
            None => input::read(&self.evidence, MAX_EVIDENCE_BYTES)?,
        };
        let sealed = Sealed::read(&evidence, &trusted).map_err(|error| {
            Failure::input(anyhow!(error).context(format!(
                "could not take a test from `{}`",
                self.evidence.display()
            )))
        })?;
        if trusted.is_empty() {
            eprintln!(
                "note: no trusted key was given, so anyone could have sealed this evidence; see --key"
            );
        }
        Ok(Opened {
            sealed,
            repository: Repository::open(&self.repo).map_err(explain)?,
        })
    }
}

impl Opened {
    pub async fn commit(&self, name: &str) -> Result<String, Failure> {
        self.repository
            .commit(name)
            .await
            .map_err(|error| match error {
                RepositoryError::NoCommit(_) => {
                    Failure::input(error).hint("check the name; a shallow clone may lack it")
                }
                other => explain(other),
            })
    }

    pub async fn with_sandbox<T>(
        &self,
        settings: &Settings,
        work: impl AsyncFnOnce(&Rechecker) -> anyhow::Result<T>,
    ) -> Result<T, Failure> {
        let (sandbox, progress) = (
            &connect_sandbox(settings).await?,
            Arc::new(TerminalProgress::new()),
        );
        let Self { sealed, repository } = self;
        let rechecker = Rechecker {
            sealed,
            repository,
            sandbox,
            settings,
            progress: progress.clone(),
        };
        let done = unless_interrupted(async { Ok(work(&rechecker).await) }).await;
        progress.finish();
        done?.map_err(|error| match error.downcast::<RepositoryError>() {
            Ok(error) => explain(error),
            Err(error) => Failure::machine(error).hint("`crashcase doctor` checks this machine"),
        })
    }
}

pub fn explain(error: RepositoryError) -> Failure {
    let hint = error.hint();
    if error.is_bad_input() {
        Failure::input(error)
    } else {
        Failure::machine(error)
    }
    .hint(hint)
}

/// Untrusted text on one line of a terminal.
pub fn quoted(text: &str) -> String {
    format!("`{}`", printable(text).replace('\n', " "))
}
