//! Judges a test that someone else wrote, by the confirmation that the engine's own go through.

use std::sync::{Arc, LazyLock};

use regex::Regex;

use super::Engine;
use super::placement::Placement;
use super::revisions::project_of;
use crate::model::finding::{Refusal, RefusalCode, Reproduction};
use crate::privacy::Censor;
use crate::python::confirm::{Confirmation, Draft, FreshContainers, drift, own_runner};
use crate::python::observed::locate::locate;
use crate::python::probe::matching::Target;
use crate::python::probe::{Report, Stage};
use crate::python::stop::Stop;
use crate::repository::Snapshot;
use crate::support::text::shorten;

/// The packages through which an exception can come from beyond the process, where a test must stand in.
const EDGES: &str = "aiohttp amqp asyncpg boto3 botocore celery grpc http httpcore httpx kombu psycopg psycopg2 pymongo \
    pymysql redis requests smtplib socket ssl stripe urllib urllib3";

static TEST: LazyLock<Regex> = LazyLock::new(|| {
    Regex::new(r"(?m)^[ \t]*(?:async +)?def +(test\w*)").expect("a fixed pattern")
});
/// With these a test could make up the frames or the report that it is judged by.
static FORGERY: LazyLock<Regex> = LazyLock::new(|| {
    let names = r"(?:^|[^.\w])(exec|eval|compile)\s*\(|\b(crashcase_probe|TracebackType|CodeType|co_filename|settrace|setprofile)\b";
    Regex::new(names).expect("a fixed pattern")
});

#[derive(Debug, Clone)]
pub struct GivenTest {
    /// From the repository's root. Absent: where the engine would put its own.
    pub path: Option<String>,
    source: String,
    function: String,
}

impl GivenTest {
    /// The error is how many test functions it has, where that is not one.
    pub fn new(path: Option<String>, source: String) -> Result<Self, usize> {
        let functions =
            Vec::from_iter(TEST.captures_iter(&source).map(|found| found[1].to_owned()));
        let [function] = functions.try_into().map_err(|all: Vec<_>| all.len())?;
        Ok(Self {
            path,
            source,
            function,
        })
    }
}

impl Engine<'_> {
    pub async fn judge(
        &mut self,
        head: Arc<Snapshot>,
        test: GivenTest,
    ) -> Result<Reproduction, Stop> {
        self.progress.step("finding the crash in the source");
        let located = locate(&self.crash, &head);
        self.known.site = self.site(located.as_ref().ok());
        let located = located?;
        if located.innermost().line.is_none() {
            return Err(drift::line_is_gone(&located).into());
        }
        if let Some(name) = FORGERY
            .captures(&test.source)
            .and_then(|it| it.get(1).or(it.get(2)))
        {
            let message = format!(
                "the test uses `{}`, with which a crash could be forged",
                name.as_str()
            );
            let next_step = "call the repository's code as it is";
            return Err(Refusal::new(RefusalCode::UnsafeSideEffects, message, next_step).into());
        }
        let project = project_of(&head, &located)?;
        let head = self.revision(head, located, project).await?;
        let place =
            || Placement::new(&self.crash, &head.snapshot, &head.project, &head.located).path;
        let draft = Draft {
            path: test.path.unwrap_or_else(place),
            entry_point: test.function,
            ..Draft::given(&test.source, Vec::new())
        };
        let mut target = Target::new(&self.crash, &head.located);
        // Its author has seen only the neutral message, so production's values in that may be any.
        target.message =
            Censor::new(&self.crash, head.snapshot.contents()).message(&target.message);
        let beyond = &self.crash.exceptions[head.located.exception].frames
            [head.located.innermost().index + 1..];
        if !beyond.iter().any(|frame| is_at_edge(&frame.path)) {
            let module = draft
                .path
                .rsplit('/')
                .next()
                .unwrap_or_default()
                .trim_end_matches(".py");
            target.stand_ins = ["mock", "conftest", module].map(String::from).into();
        }

        self.progress.step("confirming the test");
        let containers = FreshContainers::start(self.sandbox, &head.job).await?;
        let (under_pytest, under_runner) = tokio::join!(
            containers
                .after_neighbours(&head)
                .confirm(&draft, &draft.path, &target),
            own_runner::confirm(
                self.sandbox,
                &head,
                (&draft.path, &draft.source),
                &target,
                &[]
            )
        );
        let (confirmation, conditions) = under_pytest?;
        self.note_setting(&head, &conditions);
        match (confirmation, under_runner?) {
            (Confirmation::Red(observations), Ok(())) => {
                Ok(draft.into_reproduction(&head.project, observations))
            }
            (Confirmation::Red(_), Err(refusal)) | (Confirmation::Unsteady(refusal), _) => {
                Err(refusal.into())
            }
            (Confirmation::Otherwise(report), _) => Err(not_the_crash(&report, &target).into()),
        }
    }
}

fn is_at_edge(path: &str) -> bool {
    let mut parts = path.trim_end_matches(".py").split('/');
    parts.any(|part| EDGES.split(' ').any(|edge| edge == part))
}

fn not_the_crash(report: &Report, target: &Target) -> Refusal {
    let next_step =
        "change the test until the crash's own exception fails it, at the crash's own line";
    let Some(error) = report.error() else {
        let outcome = match report.stage {
            Stage::Passed => "the test passes",
            _ => "pytest cannot import the test, or skips it",
        };
        return Refusal::new(RefusalCode::NoCrash, outcome, next_step);
    };
    let how = match error.frames.last() {
        _ if target.is_from_stand_in(error) && !error.frames.is_empty() => {
            " from a stand-in".to_owned()
        }
        _ if report.stage != Stage::Call => " outside the test's own function".to_owned(),
        Some(frame) => format!(" at line {} of `{}`", frame.line, shorten(&frame.file, 200)),
        None => " outside the repository's code".to_owned(),
    };
    let raised = format!(
        "{}: {}",
        shorten(&error.type_name, 60),
        shorten(error.message(), 300)
    );
    let message = format!("the test ends in `{raised}`{how}, which is not the crash");
    Refusal::new(RefusalCode::DifferentException, message, next_step)
}
