//! Runs the finished test under plain pytest, in fresh containers and under two hash seeds.
//!
//! The first run has the test alone. The second comes after a few of the project's own tests, and finds the database's
//! sequences moved on, as they are in the middle of a suite.

mod draft;
pub mod drift;
pub mod hollow;
pub mod own_runner;

pub use draft::Draft;

use std::time::{Duration, Instant};

use serde::Deserialize;
use serde_json::{Value, json};

use crate::model::finding::{Observation, Refusal, RefusalCode, Site};
use crate::python::probe::matching::Target;
use crate::python::probe::{self, Report, Stage};
use crate::python::proof::revision::Revision;
use crate::python::stop::Stop;
use crate::sandbox::{Conditions, Ending, Job, Process, Sandbox};
use crate::support::text::shorten;

const HASH_SEEDS: [u32; 2] = [1, 2];
/// A container that has waited longer has used up too much of its time limit.
const LONGEST_WAIT: Duration = Duration::from_secs(30);
const MOST_NEIGHBOURS: usize = 2;

pub enum Confirmation {
    Red(Vec<Observation>),
    Unsteady(Refusal),
    /// Under no seed did the event's exception fail the test.
    Otherwise(Box<Report>),
}

/// Containers that have started Python, and have seen nothing of the search.
pub struct FreshContainers<'a> {
    sandbox: &'a Sandbox,
    job: Job,
    waiting: [Process; 2],
    since: Instant,
    neighbours: Vec<String>,
    /// The test for which they have started pytest too.
    expected: Option<String>,
}

#[derive(Deserialize)]
struct ConfirmationRun {
    #[serde(flatten)]
    report: Report,
    /// A neighbour failed in the sandbox, and may have left what it never does in CI.
    #[serde(default)]
    is_disturbed: bool,
}

impl<'a> FreshContainers<'a> {
    pub async fn start(sandbox: &'a Sandbox, job: &Job) -> Result<Self, Stop> {
        let [first, second] = HASH_SEEDS.map(|seed| start(sandbox, job, seed));
        let waiting = tokio::join!(first, second);
        let waiting = [waiting.0?, waiting.1?];
        Ok(Self {
            sandbox,
            job: job.clone(),
            waiting,
            since: Instant::now(),
            neighbours: Vec::new(),
            expected: None,
        })
    }

    /// Has the second witness first run some of the tests that come nearest to the crash.
    pub fn after_neighbours(self, revision: &Revision) -> Self {
        let files: Vec<&str> = revision
            .located
            .places
            .iter()
            .rev()
            .map(|place| place.path.as_str())
            .collect();
        let nearest = revision.project.tests_nearest(&revision.snapshot, &files);
        Self {
            neighbours: nearest
                .into_iter()
                .take(MOST_NEIGHBOURS)
                .map(String::from)
                .collect(),
            ..self
        }
    }

    pub async fn dismiss(self) -> Result<(), Stop> {
        let [first, second] = self.waiting;
        tokio::try_join!(first.stop(), second.stop())?;
        Ok(())
    }

    /// Has pytest start, and stop just before it reads the test at this path.
    pub async fn expecting(mut self, path: &str) -> Result<Self, Stop> {
        let is_for_another = self.expected.as_ref().is_some_and(|it| it != path);
        if is_for_another || self.since.elapsed() > LONGEST_WAIT {
            let (sandbox, job) = (self.sandbox, self.job.clone());
            let neighbours = std::mem::take(&mut self.neighbours);
            let (dismissed, fresh) = tokio::join!(self.dismiss(), Self::start(sandbox, &job));
            self = Self {
                neighbours,
                ..dismissed.and(fresh)?
            };
        }
        if self.expected.replace(path.to_owned()).is_none() {
            let [first, second] = &mut self.waiting;
            tokio::join!(
                open(first, path, None),
                open(second, path, Some(&self.neighbours))
            );
        }
        Ok(self)
    }

    pub async fn confirm(
        mut self,
        draft: &Draft,
        path: &str,
        target: &Target,
    ) -> Result<(Confirmation, Conditions), Stop> {
        let (sandbox, mut job, neighbours) =
            (self.sandbox, self.job.clone(), self.neighbours.clone());
        let is_red = |run: &ConfirmationRun| observe(&run.report, 0, draft, target).is_some();
        loop {
            let [first, second] = self.expecting(path).await?.waiting;
            let conditions = first.conditions().clone();
            let (first, mut second) = tokio::join!(watch(first, draft), watch(second, draft));
            let is_suspect = match &second {
                Ok(run) => !is_red(run),
                Err(stop) => matches!(stop, Stop::Refused(_)),
            };
            if is_suspect && !neighbours.is_empty() && first.as_ref().is_ok_and(is_red) {
                let mut process = start(sandbox, &job, HASH_SEEDS[1]).await?;
                open(&mut process, path, Some(&[])).await;
                let again = watch(process, draft).await;
                let counts =
                    |it: &ConfirmationRun| it.report.stage == Stage::Passed || !it.is_disturbed;
                if let Some(swayed) = second
                    .ok()
                    .filter(|it| counts(it) && again.as_ref().is_ok_and(is_red))
                {
                    return Ok((
                        Confirmation::Unsteady(swayed_by(&neighbours, &swayed.report)),
                        conditions,
                    ));
                }
                second = again;
            }
            match (first, second) {
                (Ok(first), Ok(second)) => {
                    return Ok((
                        judge([first.report, second.report], draft, target)?,
                        conditions,
                    ));
                }
                (Err(Stop::Refused(refusal)), _) | (_, Err(Stop::Refused(refusal)))
                    if refusal.code == RefusalCode::OutOfMemory
                        && job.memory_mb < sandbox.memory_ceiling_mb() =>
                {
                    job.memory_mb = (2 * job.memory_mb).min(sandbox.memory_ceiling_mb());
                    self = Self::start(sandbox, &job).await?;
                    self.neighbours = neighbours.clone();
                }
                (Err(stop), _) | (_, Err(stop)) => return Err(stop),
            }
        }
    }
}

async fn start(sandbox: &Sandbox, job: &Job, hash_seed: u32) -> Result<Process, Stop> {
    let mut job = job.clone();
    job.env
        .push(("PYTHONHASHSEED".into(), hash_seed.to_string()));
    Ok(sandbox.start(&job).await?)
}

/// With `neighbours`, even none, the run is the one in the middle of a suite.
async fn open(process: &mut Process, path: &str, neighbours: Option<&[String]>) {
    let mut request = json!({"mode": "confirm", "test": path});
    if let Some(neighbours) = neighbours {
        request["neighbours"] = json!(neighbours);
    }
    tell(process, &request).await;
}

async fn tell(process: &mut Process, request: &Value) {
    // A failed send shows in how the container ends.
    let _ = process.send(format!("{request}\n").as_bytes()).await;
}

async fn watch(mut process: Process, draft: &Draft) -> Result<ConfirmationRun, Stop> {
    let request = json!({"source": draft.source, "texts": draft.texts});
    tell(&mut process, &request).await;
    let exit = process.finish().await?;
    let heard = serde_json::from_str::<ConfirmationRun>(exit.stdout.trim())
        .ok()
        .filter(|_| exit.ending == Ending::Exited);
    let ConfirmationRun {
        report,
        is_disturbed,
    } = heard.ok_or_else(|| probe::explain(&exit))?;
    Ok(ConfirmationRun {
        report: Report {
            exit_code: exit.code,
            ..report
        },
        is_disturbed,
    })
}

fn observe(report: &Report, hash_seed: u32, draft: &Draft, target: &Target) -> Option<Observation> {
    let error = report
        .errors
        .iter()
        .find(|error| target.is_met_by(error, &draft.made_up))?;
    let place = error.frames.last();
    let exception = Site {
        type_name: error.type_name.clone(),
        message: crate::python::observed::repr::without_addresses(error.message()).into_owned(),
        file: place.map(|place| place.file.clone()),
        line: place.map(|place| place.line),
        function: place.map(|place| place.function.clone()),
    };
    let has_failed = report.stage == Stage::Call && report.exit_code == 1;
    has_failed.then_some(Observation {
        hash_seed,
        exit_code: report.exit_code,
        exception,
    })
}

fn judge(reports: [Report; 2], draft: &Draft, target: &Target) -> Result<Confirmation, Refusal> {
    if let Some(effect) = reports
        .iter()
        .find_map(|report| report.side_effect.as_deref())
    {
        return Err(crate::python::probe::unsafe_test(effect));
    }
    let seen = reports
        .iter()
        .zip(HASH_SEEDS)
        .filter_map(|(report, seed)| observe(report, seed, draft, target));
    let observations: Vec<Observation> = seen.collect();
    let [first, _] = reports;
    Ok(match observations.len() {
        0 => Confirmation::Otherwise(Box::new(first)),
        1 => Confirmation::Unsteady(Refusal::new(
            RefusalCode::NotDeterministic,
            "the test crashes under one hash seed and not under another",
            "look for code that depends on the order of a set, on a generated id, on chance or on timing",
        )),
        _ => Confirmation::Red(observations),
    })
}

fn swayed_by(neighbours: &[String], report: &Report) -> Refusal {
    let files: Vec<String> = neighbours
        .iter()
        .map(|path| format!("`{}`", shorten(path, 100)))
        .collect();
    Refusal::new(
        RefusalCode::NotDeterministic,
        format!(
            "a test crashes as production did when it runs alone, but after {} it {}",
            files.join(" and "),
            outcome(report)
        ),
        "look for what those tests leave behind, such as rows, a cache or a changed global, and reset it between tests",
    )
}

fn outcome(report: &Report) -> String {
    match report.error() {
        Some(error) => format!(
            "ends in `{}: {}`",
            shorten(&error.type_name, 60),
            shorten(error.message(), 160)
        ),
        None if report.stage == Stage::Passed => "passes".to_owned(),
        None => "cannot be imported".to_owned(),
    }
}

pub fn disagreement(report: &Report) -> Refusal {
    let outcome = outcome(report);
    Refusal::new(
        RefusalCode::NotDeterministic,
        format!(
            "a test crashed as production did during the search, but in a fresh process it {outcome}"
        ),
        "look for state that the crash needs from earlier imports or calls, or for a dependence on chance",
    )
}
