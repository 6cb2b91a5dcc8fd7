//! All that is known of the crash, parsed once. The search reads nothing else of the event.

pub mod clues;
mod complaint;
pub mod fingerprint;
pub mod locate;
mod outside;
pub mod repr;
mod request;
mod statement;
pub mod trace;

use chrono::{DateTime, Utc};

pub use complaint::{Complaint, Fault, shows_postgres, sqlite_raised, wording};
pub use outside::{HttpCall, path_of_url};
pub use request::Request;
pub use statement::Statement;

use crate::crash::{Crash, Replacement, Task};
use crate::python::syntax::Codebase;
use clues::Clues;
use complaint::postgres_driver;
use locate::Located;
use repr::Repr;
use trace::Trace;

pub struct Observed {
    /// The frames, each with its source and its locals.
    pub trace: Trace,
    pub clues: Clues,
    pub request: Option<Request>,
    /// The route's pattern or the view's name.
    pub transaction: String,
    pub task: Option<Task>,
    /// The one through which the crash was reported.
    pub logger: Option<String>,
    pub time: Option<DateTime<Utc>>,
    pub database: Database,
    /// The last first.
    pub http_calls: Vec<HttpCall>,
    /// Each as its breadcrumb shows it, the last first.
    pub redis_commands: Vec<String>,
    /// What a recording has of their answers, each under its key or else its command.
    pub redis_answers: Vec<(String, Repr)>,
    /// The session's entries, where they were recorded.
    pub session: Repr,
    /// Settings and variables by their names, likewise.
    pub settings: Repr,
    /// Of every exception's frames, with forward slashes.
    pub frame_paths: Vec<String>,
    pub reporter: Reporter,
    /// The names of production's distributions; none where the report does not list them.
    pub packages: Vec<String>,
    /// What redaction put in place of personal data.
    pub replacements: Vec<Replacement>,
}

/// What the crash shows of production's database.
pub struct Database {
    pub complaint: Option<Complaint>,
    /// The one that it complained of.
    pub statement: Option<Statement>,
    pub is_postgres: bool,
    pub postgres_driver: Option<&'static str>,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Reporter {
    Log,
    /// With its major and minor version, where the event says.
    Sdk(Option<(u32, u32)>),
}

impl Observed {
    /// `None` where the source no longer holds any of the frames' lines.
    pub fn new(crash: &Crash, located: &Located, code: &Codebase) -> Option<Self> {
        let trace = Trace::new(crash, located, code)?;
        let clues = Clues::gather(crash, &trace);
        let complaint = Complaint::of(crash);
        let frames = crash
            .exceptions
            .iter()
            .flat_map(|exception| &exception.frames);
        Some(Self {
            request: Request::of(crash, &clues),
            transaction: crash.transaction.clone().unwrap_or_default(),
            task: crash.task.clone(),
            logger: crash.log.as_ref().and_then(|log| log.logger.clone()),
            time: crash.timestamp,
            database: Database {
                statement: complaint.as_ref().and_then(|_| Statement::of(crash)),
                complaint,
                is_postgres: shows_postgres(crash),
                postgres_driver: postgres_driver(crash),
            },
            http_calls: outside::http_calls(crash),
            redis_commands: outside::redis_commands(crash),
            redis_answers: outside::redis_answers(crash),
            session: crash
                .recording()
                .map_or(Repr::Missing, |it| Repr::from_local(&it.session)),
            settings: (crash.recording()).map_or(Repr::Missing, |it| {
                Repr::from_local(&it.settings.clone().into())
            }),
            frame_paths: frames.map(|frame| frame.path.replace('\\', "/")).collect(),
            reporter: Reporter::of(crash),
            packages: crash.packages.keys().cloned().collect(),
            replacements: crash.replacements.clone(),
            trace,
            clues,
        })
    }

    /// Whether the event itself says so; a request that only locals show may be one that the code sent.
    pub fn came_by_request(&self) -> bool {
        self.request
            .as_ref()
            .is_some_and(|request| request.is_reported)
    }
}

impl Database {
    pub fn needs_postgres(&self) -> bool {
        self.complaint
            .as_ref()
            .is_some_and(Complaint::needs_postgres)
    }
}

impl Reporter {
    fn of(crash: &Crash) -> Self {
        let parse = |version: &String| {
            let mut numbers = version.split('.').map(|number| number.parse().ok());
            Some((numbers.next()??, numbers.next()??))
        };
        let mut versions = crash
            .sdk_version
            .iter()
            .chain(crash.packages.get("sentry-sdk"));
        if crash.is_from_log {
            Self::Log
        } else {
            Self::Sdk(versions.find_map(parse))
        }
    }
}
