//! The server's work in one pass with no database: file new issues, follow the default branch, search and publish.
//!
//! A test is pushed to the state before its pull request is opened, and publishing it twice has the effect of once. So
//! a sweep that is killed or overtaken leaves nothing that the next would do a second time.

mod filing;
mod following;
mod ledger;
mod state_ref;

use std::sync::Arc;

use anyhow::{Context, ensure};
use chrono::{TimeDelta, Utc};

pub use ledger::Record;
use ledger::{Ledger, SCHEMA};
pub use state_ref::{Overtaken, StateRef};

use super::publish;
use crate::cases::{Happening, Step};
use crate::evidence::{Sealed, keyring};
use crate::http::ServiceError;
use crate::model::finding::Progress;
use crate::model::installation::Config;
use crate::pipeline::{Pipeline, Proposal};
use crate::python;
use crate::remote::forge::{Comment, Forge, Tests, notes};
use crate::remote::tracker::Tracker;
use crate::repository::{Repository, Snapshot};

/// How far back the first sweep looks.
const FIRST_WINDOW: TimeDelta = TimeDelta::days(14);
const VERSION: &str = env!("CARGO_PKG_VERSION");

/// All that a sweep works with.
pub struct Sweep<'a> {
    pub config: &'a Config,
    pub tracker: &'a Tracker,
    pub forge: &'a dyn Forge,
    pub repository: &'a Repository,
    /// The base branch as it is now.
    pub head: Arc<Snapshot>,
    pub pipeline: &'a Pipeline,
    pub progress: Arc<dyn Progress>,
    /// The most searches, and the most tests that are run on the base branch.
    pub cap: usize,
    pub state: StateRef,
}

pub struct Swept {
    /// Those that are not as the sweep found them.
    pub changed: Vec<Record>,
    pub waiting: usize,
    /// What failed for one case and so not for the others, with the case's name.
    pub failures: Vec<(String, ServiceError)>,
}

impl Sweep<'_> {
    pub async fn run(mut self) -> Result<Swept, ServiceError> {
        let mut ledger = self.read_ledger().await?;
        let (before, mut failures) = (ledger.cases.clone(), Vec::new());
        // First, so that a crash after a fix finds its case fixed.
        self.follow(&mut ledger, &mut failures).await;
        self.file_issues(&mut ledger, &mut failures).await?;
        self.save(&ledger, "File the latest issues").await?;

        // New crashes before second tries.
        let mut order = Vec::from_iter(0..ledger.cases.len());
        order.sort_by_key(|index| {
            (
                ledger.cases[*index].case.searches,
                std::cmp::Reverse(*index),
            )
        });
        let mut searches = 0;
        for index in order {
            let name = ledger.cases[index].name().to_owned();
            if ledger.cases[index].search_due.is_some() && searches < self.cap {
                match self.search(&mut ledger.cases[index]).await {
                    Ok(took_work) => searches += usize::from(took_work),
                    Err(error) => failures.push((name.clone(), error)),
                }
                self.save(&ledger, &format!("Search for a test of {name}"))
                    .await?;
            }
            if ledger.cases[index].is_publication_due {
                failures.extend(
                    self.publish(&mut ledger.cases[index])
                        .await
                        .err()
                        .map(|error| (name.clone(), error)),
                );
                self.save(&ledger, &format!("Publish the test of {name}"))
                    .await?;
            }
        }
        let waiting = ledger
            .cases
            .iter()
            .filter(|it| it.search_due.is_some())
            .count();
        ledger.cases.retain(|record| !before.contains(record));
        Ok(Swept {
            changed: ledger.cases,
            waiting,
            failures,
        })
    }

    async fn read_ledger(&self) -> anyhow::Result<Ledger> {
        if self.state.is_new() {
            return Ok(Ledger {
                schema: SCHEMA,
                swept_until: Utc::now() - FIRST_WINDOW,
                cases: Vec::new(),
            });
        }
        let ledger: Ledger = serde_json::from_str(&self.state.read(ledger::FILE).await?)
            .context("the sweeps' state is damaged")?;
        ensure!(
            ledger.schema == SCHEMA,
            "a later release of crashcase wrote the sweeps' state"
        );
        Ok(ledger)
    }

    async fn save(&mut self, ledger: &Ledger, message: &str) -> anyhow::Result<()> {
        self.state
            .write(ledger::FILE, &format!("{:#}\n", serde_json::json!(ledger)))
            .await?;
        self.state.push(message).await
    }

    /// False where the event alone decided it. A failure backs off as a refusal does, so that it holds up no other case.
    async fn search(&self, record: &mut Record) -> Result<bool, ServiceError> {
        let issue = record.search_due.take().unwrap_or_default();
        let tried = async {
            let (crash, glance) = self.latest_crash(&issue, record).await?;
            let outputs = self
                .pipeline
                .run(
                    &crash,
                    self.repository,
                    &self.head.commit,
                    self.progress.clone(),
                )
                .await?;
            Ok::<_, ServiceError>((outputs, glance, crash.event_id.clone()))
        };
        let (outputs, glance, event) = match tried.await {
            Ok(tried) => tried,
            Err(error) => {
                record.case.wants_search = true;
                record.tell(
                    Happening::NoTest {
                        for_the_same_reason: true,
                    },
                    Some(&issue),
                );
                return Err(error);
            }
        };
        (record.tried, record.tried_event) = (glance, event.map(crate::support::digest::sha256));
        (record.tried_setup, record.tried_version) =
            (python::setup_digest(&self.head), VERSION.into());
        let for_the_same_reason =
            std::mem::replace(&mut record.reason, outputs.verdict.code()) == record.reason;
        let Some(mut proposal) = outputs.proposal else {
            self.state
                .write(&format!("refused/{issue}/evidence.json"), &outputs.evidence)
                .await?;
            record.tell(
                Happening::NoTest {
                    for_the_same_reason,
                },
                Some(&issue),
            );
            return Ok(outputs.finding.setting.is_some());
        };
        record.round += 1;
        proposal.enter_round(record.round);
        let branch = &proposal.branch;
        self.state
            .write(&format!("{branch}/evidence.json"), &outputs.evidence)
            .await?;
        self.state
            .write(
                &format!("{branch}/proposal.json"),
                &serde_json::json!(proposal).to_string(),
            )
            .await?;
        let steps = record.tell(Happening::Reproduced, None);
        self.announce(record, &steps).await;
        (record.branch, record.checked_commit) =
            (Some(proposal.branch), Some(self.head.commit.clone()));
        Ok(true)
    }

    async fn publish(&self, record: &mut Record) -> Result<(), ServiceError> {
        self.progress.step("opening the pull request");
        let (sealed, folder) = (
            self.sealed(record).await?,
            record.branch.clone().unwrap_or_default(),
        );
        let stored = self.state.read(&format!("{folder}/proposal.json")).await?;
        let is_sealed = |it: &Proposal| {
            it.test_source == sealed.test.text
                && it.test_path == sealed.test.path
                && it.branch == folder
        };
        let latest = serde_json::from_str(&stored).ok().filter(is_sealed);
        let latest = &latest.context("the stored pull request is not that of the sealed test")?;
        let published = publish::to_forge(
            self.forge,
            Tests {
                latest,
                earlier: &[],
            },
            publish::Author::CommandLine,
        )
        .await?;
        // A pull request's check finds the evidence by the name of its branch.
        if let Some(other) = published
            .branch
            .as_ref()
            .filter(|branch| **branch != folder)
        {
            let evidence = self.state.read(&format!("{folder}/evidence.json")).await?;
            self.state
                .write(&format!("{other}/evidence.json"), &evidence)
                .await?;
        }
        let link = published
            .pull_request
            .context("no pull request was opened")?;
        (record.pull_request_number, record.pull_request_url) = (Some(link.number), Some(link.url));
        record.is_publication_due = false;
        if published.is_closed {
            return Ok(());
        }
        self.list_issues(record).await?;
        self.forge.triage(link.number).await
    }

    async fn list_issues(&self, record: &Record) -> Result<(), ServiceError> {
        let Some(number) = record
            .pull_request_number
            .filter(|_| record.names.len() > 1)
        else {
            return Ok(());
        };
        let pull_request = self.forge.pull_request(number).await?;
        match notes::with_issues(&pull_request.description, &record.names) {
            Some(listed) if pull_request.is_open => self.forge.describe(number, &listed).await,
            _ => Ok(()),
        }
    }

    /// Whoever can push to the repository can write the state, and must not get a fix signed for a test of theirs.
    async fn sealed(&self, record: &Record) -> anyhow::Result<Sealed> {
        let branch = record.branch.as_ref().context("the case has no test")?;
        let evidence = self.state.read(&format!("{branch}/evidence.json")).await?;
        let sealed = Sealed::read(evidence.as_bytes(), &keyring::all(&self.pipeline.settings)?);
        sealed.context("the stored evidence cannot be trusted under CRASHCASE_MASTER_KEY")
    }

    /// Says on the pull request that its case was fixed or came back. The case stands without that.
    async fn announce(&self, record: &Record, steps: &[Step]) {
        let commit = &self.head.commit;
        for step in steps {
            let (kind, said) = match step {
                Step::TellFixed => (
                    "fixed",
                    format!(
                        "The sealed test passes on the base branch at {commit}, so this crash is fixed."
                    ),
                ),
                Step::TellCameBack => (
                    "came back",
                    "**This crash has come back** since its fix.".to_owned(),
                ),
                _ => continue,
            };
            let Some(number) = record.pull_request_number else {
                return;
            };
            let marker = &format!("<!-- crashcase {kind} -->");
            let text = &format!("{marker}\n\n{said}");
            if let Err(error) = self
                .forge
                .put_comment(
                    number,
                    Comment {
                        id: None,
                        marker,
                        text,
                    },
                )
                .await
            {
                tracing::warn!("could not comment on the pull request: {error:#}");
            }
        }
    }
}
