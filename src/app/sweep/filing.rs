//! Finds the case of each issue that has had an event since the last sweep, and what that event is news of.

use anyhow::Context;
use chrono::{TimeDelta, Utc};

use super::ledger::{Ledger, Record};
use super::{Sweep, VERSION};
use crate::cases::{Glance, Happening, News, State};
use crate::crash::{self, Crash};
use crate::http::ServiceError;
use crate::model::sighting::Sighting;
use crate::privacy::{Redacted, redact};
use crate::python;
use crate::remote::tracker::issue_page;
use crate::support::digest::sha256;

/// For events that the tracker lists late, and for clocks that differ.
const OVERLAP: TimeDelta = TimeDelta::minutes(10);
/// Until then the same issues are looked at again, which spares the state a commit for each sweep.
const LONGEST_WINDOW: TimeDelta = TimeDelta::hours(6);
const MOST_PAGES: usize = 10;

impl Sweep<'_> {
    pub(super) async fn file_issues(
        &self,
        ledger: &mut Ledger,
        failures: &mut Vec<(String, ServiceError)>,
    ) -> Result<(), ServiceError> {
        self.progress.step("reading the latest issues");
        let (began, failed) = (Utc::now(), failures.len());
        for issue in self.issues_since(ledger).await?.iter().rev() {
            match self.file(ledger, issue).await {
                Ok(()) => {}
                Err(limit @ ServiceError::RateLimited { .. }) => {
                    failures.push((issue.issue.clone(), limit));
                    break;
                }
                Err(error) => failures.push((issue.issue.clone(), error)),
            }
        }
        if failures.len() == failed && began - ledger.swept_until > LONGEST_WINDOW {
            ledger.swept_until = began;
        }

        let setup = python::setup_digest(&self.head);
        // Only a search that got as far as the code can gain from another set-up.
        for record in ledger
            .cases
            .iter_mut()
            .filter(|it| it.search_due.is_none() && it.fingerprint.is_some())
        {
            let news = [
                (record.tried_setup != setup, News::NewSetup),
                (record.tried_version != VERSION, News::NewVersion),
            ];
            let news = news
                .into_iter()
                .find_map(|(is_news, news)| is_news.then_some(Happening::News(news)));
            record.tell(news.unwrap_or(Happening::BackoffEnded), None);
        }
        Ok(())
    }

    /// The most lately seen first.
    async fn issues_since(&self, ledger: &Ledger) -> Result<Vec<Sighting>, ServiceError> {
        let is_fresh = |issue: &Sighting| {
            issue
                .last_seen
                .is_none_or(|seen| seen >= ledger.swept_until - OVERLAP)
        };
        let (mut issues, mut cursor) = (Vec::new(), None);
        for _ in 0..MOST_PAGES {
            let page = self.tracker.unresolved(cursor.as_deref()).await?;
            cursor = page.next.filter(|_| page.issues.iter().all(is_fresh));
            issues.extend(
                page.issues
                    .into_iter()
                    .filter(|it| is_fresh(it) && self.config.route(it).is_some()),
            );
            if cursor.is_none() {
                break;
            }
        }
        Ok(issues)
    }

    async fn file(&self, ledger: &mut Ledger, sighting: &Sighting) -> Result<(), ServiceError> {
        let issue = &sighting.issue;
        let known = ledger.cases.iter().position(|it| it.issues.contains(issue));
        let awaits_news = |it: &Record| {
            it.search_due.is_none() && (it.case.needs_test() || it.case.state == State::Fixed)
        };
        if known.is_some_and(|index| !awaits_news(&ledger.cases[index])) {
            return Ok(());
        }
        let name = sighting.short_id.clone().unwrap_or(issue.clone());
        let mut fresh = Record {
            issues: vec![issue.clone()],
            names: vec![name],
            search_due: Some(issue.clone()),
            ..Record::default()
        };
        let (crash, glance) = self.latest_crash(issue, &fresh).await?;
        if !self
            .config
            .admits(crash.environment.as_deref(), crash.level.as_deref())
        {
            return Ok(());
        }
        fresh.fingerprint = python::fingerprint(&crash, &self.head).map(|it| it.whole);
        let alike = || {
            ledger
                .cases
                .iter()
                .position(|it| it.fingerprint.is_some() && it.fingerprint == fresh.fingerprint)
        };
        let Some(index) = known.or_else(alike) else {
            ledger.cases.push(fresh);
            return Ok(());
        };
        let record = &mut ledger.cases[index];
        if known.is_none() {
            record.issues.append(&mut fresh.issues);
            record.names.append(&mut fresh.names);
        }
        record.fingerprint = record.fingerprint.take().or(fresh.fingerprint);
        let is_tried =
            crash.event_id.is_some() && crash.event_id.as_ref().map(sha256) == record.tried_event;
        let happening = match record.case.state {
            _ if is_tried || !awaits_news(record) => None,
            State::Fixed => self.after_fix(record, &crash).await?,
            _ => glance.news_since(&record.tried).map(Happening::News),
        };
        if let Some(happening) = happening {
            let steps = record.tell(happening, Some(issue));
            self.announce(record, &steps).await;
        }
        match known {
            None => self.list_issues(record).await,
            Some(_) => Ok(()),
        }
    }

    /// A release from before the fix is no news.
    async fn after_fix(&self, record: &Record, crash: &Crash) -> anyhow::Result<Option<Happening>> {
        let (repository, head) = (self.repository, &self.head.commit);
        let (commit, time) = record
            .fix
            .as_ref()
            .context("the fixed case names no commit")?;
        // A force-push may have taken the fix's commit out of the history, and left the fix.
        let released = match &crash.release {
            Some(name) if repository.descends_from(head, commit).await? => {
                repository.release(name, head).await?
            }
            _ => None,
        };
        Ok(match released {
            Some(released) => repository
                .descends_from(&released, commit)
                .await?
                .then_some(Happening::CrashedWithFix),
            None => crash
                .timestamp
                .is_none_or(|crashed| crashed > *time)
                .then_some(Happening::News(News::NewCrash)),
        })
    }

    /// What the tracker says of the issue outranks the event, which is whatever its sender wrote.
    pub(super) async fn latest_crash(
        &self,
        issue: &str,
        record: &Record,
    ) -> Result<(Redacted, Glance), ServiceError> {
        let event = self.tracker.latest_event(issue).await?;
        // One that cannot be read is refused as one with no exception, and not fetched again and again.
        let mut crash = crash::read(&event).unwrap_or_default();
        let name = record
            .issues
            .iter()
            .zip(&record.names)
            .find(|(id, _)| *id == issue);
        crash.issue = crash::Issue {
            id: Some(issue.to_owned()),
            short_id: name
                .map(|(_, name)| name.clone())
                .filter(|name| name != issue),
            web_url: issue_page(self.config, issue),
        };
        let glance = Glance::of(&crash);
        Ok((redact(crash.opened(&self.pipeline.settings)), glance))
    }
}
