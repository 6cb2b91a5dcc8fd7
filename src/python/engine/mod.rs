//! From a crash to a confirmed test: which commit is searched, and what a confirmation that fails means.

mod drafting;
pub mod given;
mod placement;
pub mod preview;
mod recorded;
mod revisions;
mod startup;
#[cfg(test)]
pub mod tests;
pub mod vetting;

use std::sync::Arc;
use std::time::Duration;

use crate::config::settings::Settings;
use crate::crash::Crash;
use crate::model::finding::{Account, Progress, Refusal, RefusalCode, Reproduction, Setting, Site};
use crate::python::budget;
use crate::python::confirm::hollow::Change;
use crate::python::confirm::{Confirmation, Draft, FreshContainers, drift, own_runner};
use crate::python::environment::Environment;
use crate::python::observed::locate::{Located, locate};
use crate::python::probe::Report;
use crate::python::probe::matching::Target;
use crate::python::proof::revision::Revision;
use crate::python::stop::Stop;
use crate::repository::Snapshot;
use crate::sandbox::{Conditions, Job, Sandbox};
use drafting::SearchInput;
use placement::Placement;
use revisions::project_of;

/// Only a guard: the search is bounded by its count of candidates.
const SEARCH_TIMEOUT: Duration = Duration::from_secs(480);
const OLDEST_MINOR: u8 = 9;

pub struct Engine<'a> {
    pub crash: Arc<Crash>,
    pub sandbox: &'a Sandbox,
    pub settings: &'a Settings,
    pub progress: Arc<dyn Progress>,
    pub known: Known,
}

impl Engine<'_> {
    async fn run_once(
        &mut self,
        head: Arc<Snapshot>,
        release: Option<Arc<Snapshot>>,
    ) -> Result<Reproduction, Stop> {
        self.progress.step("finding the crash in the source");
        let on_head = locate(&self.crash, &head);
        let on_release = release.and_then(|release| {
            let located = locate(&self.crash, &release)
                .ok()
                .filter(|located| located.innermost().line.is_some())?;
            Some((release, located))
        });
        self.known.release_commit = on_release
            .as_ref()
            .map(|(release, _)| release.commit.clone());
        self.known.site = self.site(on_head.as_ref().ok());
        let on_release = on_release.filter(|(release, _)| release.commit != head.commit);
        let on_head = match (on_head, &on_release) {
            (Err(_), Some((_, located))) => return Err(drift::line_is_gone(located).into()),
            (Ok(located), None) if located.innermost().line.is_none() => {
                return Err(drift::line_is_gone(&located).into());
            }
            (located, _) => located?,
        };
        let project = project_of(&head, &on_head)?;
        let head = self.revision(head, on_head, project).await?;
        match self.reproduce(&head, on_release).await {
            Err(Stop::Refused(refusal)) if head.located.is_in_libraries => {
                Err(beyond_repository(refusal).into())
            }
            Err(Stop::Refused(refusal)) => {
                Err(self.with_whole_remedy(refusal, &head).await?.into())
            }
            other => other,
        }
    }

    async fn reproduce(
        &mut self,
        head: &Arc<Revision>,
        on_release: Option<(Arc<Snapshot>, Located)>,
    ) -> Result<Reproduction, Stop> {
        let placement = Placement::new(&self.crash, &head.snapshot, &head.project, &head.located);
        let Some((release, located)) = on_release else {
            return match self.settle(head, None, &placement).await {
                Err(Stop::Refused(refusal)) if self.may_need_older_python(&refusal, head) => {
                    self.settle_on_oldest_python(head, &placement, refusal)
                        .await
                }
                other => other,
            };
        };

        let release = self.release_revision(release, located, head).await?;
        let (draft, confirmation) = self
            .draft_and_confirm(&release, head, &placement, &[])
            .await?;
        match confirmation {
            Confirmation::Red(observations) => {
                drift::check(&self.crash, Some(&release), head, &draft)?;
                Ok(draft.into_reproduction(&head.project, observations))
            }
            Confirmation::Unsteady(refusal) => Err(refusal.into()),
            Confirmation::Otherwise(report) => {
                match self.proven_fixed(&report, &draft, &release, head).await? {
                    Some(refusal) => Err(refusal.into()),
                    // What the test imports or calls was renamed, or something else is in its way.
                    None if head.located.innermost().line.is_some() => {
                        self.settle(head, Some(&release), &placement).await
                    }
                    None => Err(drift::line_is_gone(&head.located).into()),
                }
            }
        }
    }

    /// A test that passes on the branch shows a fix only if it still gets where it did.
    async fn proven_fixed(
        &self,
        report: &Report,
        draft: &Draft,
        release: &Revision,
        head: &Revision,
    ) -> Result<Option<Refusal>, Stop> {
        let Some(refusal) = drift::fixed(report, release, head) else {
            return Ok(None);
        };
        let change = Change {
            crash: &self.crash,
            now: &head.snapshot,
            before: Some(&release.snapshot),
        };
        let twin = draft.neutral.as_ref().and_then(|it| it.twin.as_ref());
        let hollow = change
            .hollowness(self.sandbox, &head.job, (&draft.path, &draft.source), twin)
            .await?;
        Ok(hollow.is_none().then_some(refusal))
    }

    /// Where nothing names the version it was guessed, and old code may import what newer versions lack.
    fn may_need_older_python(&self, refusal: &Refusal, head: &Revision) -> bool {
        let is_allowed = head
            .project
            .python
            .as_ref()
            .is_none_or(|python| python.minors.contains(&OLDEST_MINOR));
        refusal.code == RefusalCode::EnvironmentFailed
            && self.crash.runtime_version.is_none()
            && is_allowed
    }

    async fn settle_on_oldest_python(
        &mut self,
        head: &Revision,
        placement: &Placement,
        first: Refusal,
    ) -> Result<Reproduction, Stop> {
        self.crash = Arc::new(Crash {
            runtime_version: Some(format!("3.{OLDEST_MINOR}")),
            ..Crash::clone(&self.crash)
        });
        let setting = self.known.setting.clone();
        let result = match self
            .revision(
                head.snapshot.clone(),
                head.located.clone(),
                head.project.clone(),
            )
            .await
        {
            Ok(older) => self.settle(&older, None, placement).await,
            Err(stop) => Err(stop),
        };
        if matches!(&result, Err(Stop::Refused(refusal)) if refusal.code == RefusalCode::EnvironmentFailed)
        {
            self.known.setting = setting;
            return Err(first.into());
        }
        result
    }

    /// Searches the default branch until plain pytest agrees with a draft.
    async fn settle(
        &mut self,
        head: &Arc<Revision>,
        release: Option<&Revision>,
        placement: &Placement,
    ) -> Result<Reproduction, Stop> {
        let (mut spent, mut first_failure) = (Vec::new(), None);
        while spent.len() < budget::DRAFTS {
            let (draft, confirmation) = match self
                .draft_and_confirm(head, head, placement, &spent)
                .await
            {
                Err(Stop::Refused(refusal)) => return Err(first_failure.unwrap_or(refusal).into()),
                other => other?,
            };
            let refusal = match confirmation {
                Confirmation::Red(observations) => {
                    drift::check(&self.crash, release, head, &draft)?;
                    return Ok(draft.into_reproduction(&head.project, observations));
                }
                Confirmation::Unsteady(refusal) => refusal,
                Confirmation::Otherwise(report) => super::confirm::disagreement(&report),
            };
            tracing::debug!(source = draft.source, ?refusal, "plain pytest disagrees");
            first_failure.get_or_insert(refusal.after(Account {
                closest_draft: Some(draft.source),
                ..Account::default()
            }));
            spent.push(draft.entry_number);
        }
        Err(first_failure
            .expect("each draft that is spent left its failure")
            .into())
    }

    async fn draft_and_confirm(
        &mut self,
        searched: &Arc<Revision>,
        head: &Revision,
        placement: &Placement,
        spent: &[usize],
    ) -> Result<(Draft, Confirmation), Stop> {
        self.progress.step("searching for a test");
        let timeout = SEARCH_TIMEOUT.max(4 * searched.job.timeout);
        let mut job = Job {
            memory_mb: self.sandbox.memory_ceiling_mb(),
            timeout,
            ..searched.job.clone()
        };
        job.env.push(("PYTHONHASHSEED".into(), "0".into()));
        let process = self.sandbox.start(&job).await?;
        self.note_setting(searched, process.conditions());
        let (on_hit, mut hits) = tokio::sync::mpsc::unbounded_channel();
        let input = SearchInput {
            on_hit,
            crash: self.crash.clone(),
            revision: searched.clone(),
            placement: placement.clone(),
            spent: spent.to_vec(),
            without_passes: self.settings.without_passes.clone(),
            progress: self.progress.clone(),
        };
        let path_beside = |neighbour: Option<&String>| match neighbour {
            Some(neighbour) => placement.beside(neighbour, &head.snapshot, &head.project),
            None => placement.path.clone(),
        };
        // Containers and pytest take a while to start, so the confirming ones do that during the search.
        let readying = async {
            let containers = FreshContainers::start(self.sandbox, &head.job).await?;
            let containers = containers.after_neighbours(head);
            match hits.recv().await {
                Some(neighbour) => containers.expecting(&path_beside(neighbour.as_ref())).await,
                None => Ok(containers),
            }
        };
        let ((draft, process), containers) =
            tokio::join!(drafting::write(input, process), readying);
        let stopping = async {
            match process {
                Some(process) => process.stop().await.map(drop),
                None => Ok(()),
            }
        };
        let confirming = async {
            let containers = containers?;
            let mut draft = match draft {
                Ok(draft) => draft,
                Err(stop) => return containers.dismiss().await.and(Err(stop)),
            };
            self.progress.step("confirming the test");
            let mut target = Target::new(&self.crash, &head.located);
            if let Some(message) = draft.neutral.as_ref().and_then(|it| it.message.clone()) {
                target.message = message;
            }
            draft.path = path_beside(draft.neighbour.as_ref());
            let (under_pytest, under_runner) = tokio::join!(
                containers.confirm(&draft, &draft.path, &target),
                own_runner::confirm(
                    self.sandbox,
                    head,
                    (&draft.path, &draft.source),
                    &target,
                    &draft.made_up
                )
            );
            let (confirmation, conditions) = match (under_pytest?, under_runner?) {
                ((Confirmation::Red(_), conditions), Err(refusal)) => {
                    (Confirmation::Unsteady(refusal), conditions)
                }
                (confirmed, _) => confirmed,
            };
            Ok((draft, confirmation, conditions))
        };
        let (stopped, confirmed) = tokio::join!(stopping, confirming);
        let (draft, confirmation, conditions) = confirmed?;
        stopped?;
        self.note_setting(head, &conditions);
        Ok((draft, confirmation))
    }

    fn note_setting(&mut self, revision: &Revision, conditions: &Conditions) {
        let Environment {
            image,
            runtime,
            packages,
            sha256,
            ..
        } = revision.environment.clone();
        self.known.setting = Some(Setting {
            image,
            runtime,
            packages,
            sha256,
            conditions: conditions.clone(),
        });
    }

    fn site(&self, located: Option<&Located>) -> Option<Site> {
        let exception = located.map_or(self.crash.exceptions.last(), |located| {
            self.crash.exceptions.get(located.exception)
        })?;
        let place = located
            .filter(|located| !located.is_in_libraries)
            .map(Located::innermost);
        Some(Site {
            type_name: exception.type_name.clone(),
            message: exception.message.clone(),
            file: place.map(|place| place.path.clone()),
            line: place.and_then(|place| place.line),
            function: place.map(|place| exception.frames[place.index].function.clone()),
        })
    }
}

/// What the search says of lines and locals means nothing where no frame is the repository's.
fn beyond_repository(refusal: Refusal) -> Refusal {
    use RefusalCode::{DifferentException, NoCrash, NoRepositoryFrame, ValuesMissing};
    if !matches!(refusal.code, NoCrash | DifferentException | ValuesMissing) {
        return refusal;
    }
    Refusal {
        code: NoRepositoryFrame,
        message: "every frame of the crash is a library's, and its request does not crash this repository's service"
            .into(),
        next_step: "check that this is the repository of the service that crashed; then write the test by hand".into(),
        ..refusal
    }
}

/// What is known so far, which a refusal reports too.
#[derive(Default)]
pub struct Known {
    pub site: Option<Site>,
    pub release_commit: Option<String>,
    pub setting: Option<Setting>,
}
