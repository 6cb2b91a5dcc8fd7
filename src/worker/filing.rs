//! Reads a crash beside its repository, so that the store can find its case before any search.

use super::Worker;
use super::setback::Setback;
use crate::app::source::Source;
use crate::cases::Glance;
use crate::crash::Crash;
use crate::repository::Snapshot;
use crate::store::{Filed, Job, Release, Run, Traits};
use crate::{pipeline, python};

pub(super) struct Reading<'a> {
    pub crash: &'a Crash,
    pub glance: Glance,
    pub source: &'a Source,
    pub snapshot: &'a Snapshot,
}

impl Worker {
    /// Absent if the run is to search. Otherwise its job has ended or waits, as the label says.
    pub(super) async fn file(
        &self,
        job: &Job,
        run: &Run,
        Reading {
            crash,
            glance,
            source,
            snapshot,
        }: Reading<'_>,
    ) -> Result<Option<&'static str>, Setback> {
        let repository = &source.repository;
        let released = match &crash.release {
            Some(name) => repository.release(name, &source.commit).await?,
            None => None,
        };
        let traits = Traits {
            fingerprint: python::fingerprint(crash, snapshot),
            glance,
            is_screened: pipeline::screen(crash).is_some(),
            is_release_known: released.is_some(),
            setup: python::setup_digest(snapshot),
        };
        let mut release = None;
        loop {
            let (commit, at) = match self.services.store.file(job, run, &traits, release).await? {
                Filed::Searches => return Ok(None),
                Filed::Settled(label) => return Ok(Some(label)),
                Filed::AfterFix { commit, at } => (commit, at),
            };
            // A force-push may have taken the fix's commit out of the history, and left the fix.
            let is_comparable = repository.descends_from(&source.commit, &commit).await?;
            release = Some(match released.as_ref().filter(|_| is_comparable) {
                Some(released) if repository.descends_from(released, &commit).await? => {
                    Release::HasFix
                }
                Some(_) => Release::LacksFix,
                None if crash.timestamp.is_some_and(|time| time <= at) => Release::LacksFix,
                None => Release::Unknown,
            });
        }
    }
}
