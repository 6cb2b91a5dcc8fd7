//! What the search asks the probe, a line of JSON each. `server.py` is the other side.

use std::cell::{Cell, RefCell};

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use super::{
    Application, ClassInfo, Instance, Loading, Probe, REPOSITORY, Report, Resolved, Stage, Survey,
    timed_out,
};
use crate::python::observed::trace::Trace;
use crate::python::render::Test;
use crate::python::stop::Stop;
use crate::python::syntax::Symbol;
use crate::python::syntax::literal::is_dotted_name;

#[derive(Serialize)]
#[serde(tag = "mode", rename = "search")]
struct Opening<'a> {
    test: &'a str,
    #[serde(rename = "type")]
    type_name: &'a str,
    frames: Vec<FollowedFrame<'a>>,
}

#[derive(Serialize)]
struct FollowedFrame<'a> {
    path: String,
    line: u32,
    function: &'a str,
    /// The function's first line.
    first: u32,
    /// The locals to report.
    names: Vec<&'a str>,
}

#[derive(Serialize)]
#[serde(tag = "ask", rename_all = "snake_case")]
enum Request<'a> {
    Load {
        source: &'a str,
        shares_database: bool,
    },
    Survey,
    Run {
        source: &'a str,
        folder: &'a str,
        function: &'a str,
        /// Absent for one of the repository's own tests, which marks its steps itself.
        act_line: Option<usize>,
        /// The event's, which must never run as code.
        texts: &'a [String],
    },
    Route {
        path: &'a str,
    },
    Application {
        modules: &'a [String],
    },
    Describe {
        module: &'a str,
        name: &'a str,
    },
    Instances {
        module: &'a str,
        name: &'a str,
        modules: &'a [&'a str],
    },
}

#[derive(Debug, Default, Deserialize)]
pub struct Greeting {
    pub has_django: bool,
}

#[derive(Deserialize)]
struct Instances {
    instances: Vec<Instance>,
}

/// One search's talk with its probe.
pub struct Conversation<'a> {
    probe: &'a dyn Probe,
    pub greeting: Greeting,
    /// Why the probe ended, until a call that can fail reports it.
    failure: RefCell<Option<Stop>>,
    unreadable: Cell<usize>,
}

/// The questions that run no test, and so all that a pass or an adapter may ask.
#[derive(Clone, Copy)]
pub struct Inspector<'a>(&'a Conversation<'a>);

impl<'a> Conversation<'a> {
    /// Starts pytest, and tells the probe which frames to follow.
    pub fn open(probe: &'a dyn Probe, trace: &Trace, test: &str) -> Result<Self, Stop> {
        let frames = trace.frames.iter().map(|frame| {
            let function = frame.scopes.last().and_then(|scope| scope.function());
            FollowedFrame {
                path: format!("{REPOSITORY}/{}", frame.module.path),
                line: frame.line,
                function: &frame.name,
                first: function.map_or(1, |function| *function.lines.start()),
                names: frame.locals.iter().map(|(name, _)| name.as_str()).collect(),
            }
        });
        let opening = Opening {
            test,
            type_name: trace.type_name(),
            frames: frames.collect(),
        };
        let talk = Self {
            probe,
            greeting: Greeting::default(),
            failure: RefCell::default(),
            unreadable: Cell::new(0),
        };
        let greeting = talk.read(talk.ask(&opening)?).unwrap_or_default();
        Ok(Self { greeting, ..talk })
    }

    pub fn inspector(&self) -> Inspector<'_> {
        Inspector(self)
    }

    /// How many replies were not what was asked for: a fault of ours, or the work of the code under test.
    pub fn unreadable(&self) -> usize {
        self.unreadable.get()
    }

    pub fn load(&self, source: &str, shares_database: bool) -> Result<Loading, Stop> {
        let reply = self.ask(&Request::Load {
            source,
            shares_database,
        })?;
        Ok(self.read(reply).unwrap_or_default())
    }

    pub fn survey(&self) -> Result<Survey, Stop> {
        Ok(self.read(self.ask(&Request::Survey)?).unwrap_or_default())
    }

    pub fn run(&self, test: &Test, texts: &[String]) -> Result<Report, Stop> {
        let report = self.run_from(test, Some(test.act_line), texts)?;
        if report.stage == Stage::TimedOut {
            Err(timed_out().into())
        } else {
            Ok(report)
        }
    }

    /// Runs a copy of one of the repository's own tests.
    pub fn trace(&self, test: &Test) -> Result<Report, Stop> {
        self.run_from(test, None, &[])
    }

    fn run_from(
        &self,
        test: &Test,
        act_line: Option<usize>,
        texts: &[String],
    ) -> Result<Report, Stop> {
        let Test {
            source,
            folder,
            function,
            ..
        } = test;
        let reply = self.ask(&Request::Run {
            source,
            folder,
            function,
            act_line,
            texts,
        })?;
        let report = self.read(reply.filter(|reply| reply.contains_key("stage")));
        Ok(report.unwrap_or(Report {
            stage: Stage::Unreadable,
            ..Report::default()
        }))
    }

    fn ask(&self, request: &impl Serialize) -> Result<Option<Map<String, Value>>, Stop> {
        if let Some(failure) = self.failure.take() {
            return Err(failure);
        }
        let request = serde_json::to_string(request).map_err(anyhow::Error::from)?;
        Ok(serde_json::from_str(&self.probe.exchange(&request)?).ok())
    }

    /// The probe answers with a `failure` where its own code raised.
    fn read<T: DeserializeOwned>(&self, reply: Option<Map<String, Value>>) -> Option<T> {
        let usable = reply
            .as_ref()
            .filter(|reply| !reply.contains_key("failure"));
        let read = usable.map(T::deserialize);
        if !matches!(read, Some(Ok(_))) {
            self.unreadable.set(self.unreadable.get() + 1);
            let error = read.as_ref().and_then(|read| read.as_ref().err());
            tracing::debug!(?error, ?reply, "the probe's reply cannot be read");
        }
        read?.ok()
    }
}

impl Inspector<'_> {
    pub fn greeting(&self) -> &Greeting {
        &self.0.greeting
    }

    pub fn route(self, path: &str) -> Option<Resolved> {
        self.ask(&Request::Route { path })
    }

    pub fn application(self, modules: &[String]) -> Option<Application> {
        let found: Application = self.ask(&Request::Application { modules })?;
        is_nameable(&found.symbol).then_some(found)
    }

    pub fn describe(self, class: &Symbol) -> Option<ClassInfo> {
        let info: ClassInfo = self.ask(&Request::Describe {
            module: &class.module,
            name: &class.name,
        })?;
        is_nameable(&info.symbol).then_some(info)
    }

    pub fn instances(self, class: &Symbol, modules: &[&str]) -> Vec<Instance> {
        let found = self.ask(&Request::Instances {
            module: &class.module,
            name: &class.name,
            modules,
        });
        found.map_or_else(Vec::new, |found: Instances| found.instances)
    }

    /// These questions import the project's modules, so that one may fail or hang is an answer too: there is none.
    fn ask<T: DeserializeOwned>(self, request: &Request) -> Option<T> {
        let is_none = |reply: &Map<String, Value>| {
            reply
                .keys()
                .all(|key| matches!(&**key, "failure" | "stage"))
        };
        match self.0.ask(request) {
            Ok(Some(reply)) if is_none(&reply) => None,
            Ok(reply) => self.0.read(reply),
            Err(stop) => self.0.failure.replace(Some(stop)).and(None),
        }
    }
}

/// The probe ran beside untrusted code, and these names are written as code.
fn is_nameable(symbol: &Symbol) -> bool {
    is_dotted_name(&symbol.module) && is_dotted_name(&symbol.name)
}
