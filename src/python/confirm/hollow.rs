//! Tells a fix from a change that only keeps the test from meeting its crash.
//!
//! The healthy twin is the control. A fix changes what becomes of the guilty value, and lets an ordinary one go as far as
//! before. In doubt a change is a fix.

use std::sync::LazyLock;

use regex::Regex;
use serde::Deserialize;
use serde_json::json;

use crate::crash::Crash;
use crate::model::finding::HealthyTwin;
use crate::python::observed::locate::locate;
use crate::python::probe::{Line, Report, Stage};
use crate::python::syntax::{Module, Scope, StatementKind, decode, in_scope};
use crate::repository::Snapshot;
use crate::sandbox::{Job, Sandbox, SandboxError};
use crate::support::text::shorten;

static CATCHES_ALL: LazyLock<Regex> = LazyLock::new(|| {
    Regex::new(r"^except\s*:|^(?:except\b|with\b.*\bsuppress\()[^#]*\b(?:Base)?Exception\b")
        .unwrap()
});

#[derive(Default, Deserialize)]
#[serde(default)]
struct Run {
    #[serde(flatten)]
    report: Report,
    /// The repository's, each once.
    lines: Vec<Line>,
    /// The status that its request got.
    answer: Option<u16>,
    catches: Vec<Catch>,
}

#[derive(Deserialize)]
struct Catch {
    raised_at: Line,
    clause: String,
}

/// Why a change is no fix, as the end of a sentence.
#[derive(Debug, PartialEq)]
pub enum Hollow {
    ByTest(String),
    /// It counts only if the twin is sound on the code that crashed.
    ByTwin(String),
}

/// A commit on which a test no longer meets its crash.
pub struct Change<'a> {
    pub crash: &'a Crash,
    pub now: &'a Snapshot,
    /// The code that crashed, where that is at hand.
    pub before: Option<&'a Snapshot>,
}

impl Change<'_> {
    pub async fn hollowness(
        &self,
        sandbox: &Sandbox,
        job: &Job,
        (path, source): (&str, &str),
        twin: Option<&HealthyTwin>,
    ) -> Result<Option<Hollow>, SandboxError> {
        let way = Way::of(self);
        let run = async |source: Option<&str>| {
            let Some(source) = source else {
                return Ok(Run::default());
            };
            let request = json!({"mode": "confirm", "test": path, "source": source, "texts": [], "reach": way.type_name});
            let mut job = Job {
                memory_mb: sandbox.memory_ceiling_mb(),
                ..job.clone()
            };
            job.env.push(("PYTHONHASHSEED".into(), "0".into()));
            let mut process = sandbox.start(&job).await?;
            // A failed send shows as a run that says nothing.
            let _ = process.send(format!("{request}\n").as_bytes()).await;
            Ok::<Run, SandboxError>(
                serde_json::from_str(process.finish().await?.stdout.trim()).unwrap_or_default(),
            )
        };
        let (test, control) =
            tokio::try_join!(run(Some(source)), run(twin.map(|twin| &*twin.text)))?;
        Ok(self.judge(&way, &test, twin.map(|twin| (twin, &control))))
    }

    fn judge(&self, way: &Way, test: &Run, twin: Option<(&HealthyTwin, &Run)>) -> Option<Hollow> {
        let by_twin = || twin.and_then(|(sealed, run)| self.stops_twin(way, test, sealed, run));
        self.hides_crash(way, test)
            .map(Hollow::ByTest)
            .or_else(|| by_twin().map(Hollow::ByTwin))
    }

    fn hides_crash(&self, way: &Way, test: &Run) -> Option<String> {
        let has_returned = test.report.stage == Stage::Passed
            || (test.report.error()).is_some_and(|it| it.type_name == "AssertionError");
        let (file, function) = way.functions.last().filter(|_| has_returned)?;
        let is_swallowed = |Catch { raised_at, clause }: &Catch| {
            let is_site = way.line.map_or(raised_at.function == *function, |line| {
                raised_at.line == line
            });
            raised_at.file == *file && is_site && CATCHES_ALL.is_match(clause)
        };
        let is_rejected = matches!(test.answer, Some(400..500));
        if !is_rejected && test.catches.iter().any(is_swallowed) {
            return Some(
                "the crash still happens, and a handler for every exception swallows it".into(),
            );
        }
        let status = test.answer.filter(|status| turns_away(*status))?;
        test.lines.is_empty().then(|| {
            format!("the request is answered with {status} before it reaches the code that crashed")
        })
    }

    fn stops_twin(
        &self,
        way: &Way,
        test: &Run,
        sealed: &HealthyTwin,
        twin: &Run,
    ) -> Option<String> {
        if let Some(error) = twin.report.error() {
            let is_alike = test.report.error().is_some_and(|it| {
                (&it.type_name, it.frames.last()) == (&error.type_name, error.frames.last())
            });
            return (is_alike && !self.has_new_guard(twin)).then(|| {
                format!(
                    "an ordinary value now ends in the same {}",
                    shorten(&error.type_name, 60)
                )
            });
        }
        if twin.report.stage != Stage::Passed {
            return None;
        }
        if let Some(status) = twin
            .answer
            .filter(|status| turns_away(*status) && Some(*status) != sealed.status)
        {
            return Some(format!("an ordinary request is now answered with {status}"));
        }
        if twin.lines.is_empty() && !sealed.functions.is_empty() && twin.answer.is_none() {
            return Some("the call no longer runs any of the repository's code".into());
        }
        let site @ (file, function) = way.functions.last()?;
        let is_missed = match way.line.filter(|_| sealed.ran_crashing_line) {
            Some(line) => !twin
                .lines
                .iter()
                .any(|it| (&it.file, it.line) == (file, line)),
            None => sealed.functions.contains(site) && !twin.entered(function),
        };
        (is_missed && self.is_still_used(function, twin) && !self.has_new_guard(twin)).then(|| {
            format!(
                "an ordinary value no longer reaches the code that crashed, in {}",
                shorten(function, 60)
            )
        })
    }

    /// A fix may call something else in a function's place, or remove it.
    fn is_still_used(&self, function: &str, twin: &Run) -> bool {
        let Ok(name) =
            regex::bytes::Regex::new(&format!(r"(?-u:\b){}(?-u:\b)", regex::escape(function)))
        else {
            return false;
        };
        let mentions = |snapshot: &Snapshot| -> usize {
            let modules = snapshot
                .contents()
                .filter(|(path, _)| path.ends_with(".py"));
            modules
                .map(|(_, content)| name.find_iter(content).count())
                .sum()
        };
        twin.entered(function) || mentions(self.now) >= self.before.map_or(2, mentions).max(1)
    }

    /// Whether the run took a new branch that looks at its input: the fix may rightly turn the twin's value down too.
    fn has_new_guard(&self, run: &Run) -> bool {
        let mut files = Vec::from_iter(run.lines.iter().map(|line| &*line.file));
        files.sort_unstable();
        files.dedup();
        let changed = files.into_iter().filter(|file| {
            self.before
                .is_none_or(|it| it.read(file) != self.now.read(file))
        });
        changed.into_iter().any(|file| {
            let bytes = self.now.read(file).unwrap_or_default();
            let (module, text) = (Module::parse(file, String::new(), bytes), decode(bytes));
            let old = decode(self.before.and_then(|it| it.read(file)).unwrap_or_default());
            let ran = Vec::from_iter(
                run.lines
                    .iter()
                    .filter(|it| it.file == file)
                    .map(|it| it.line),
            );
            let is_new = |line: &u32| {
                let code = text
                    .lines()
                    .nth(line.saturating_sub(1) as usize)
                    .unwrap_or_default()
                    .trim();
                !old.lines().any(|known| known.trim() == code)
            };
            ran.iter()
                .copied()
                .filter(is_new)
                .any(|line| is_guard_taken(&module, line, &ran))
        })
    }
}

/// Whether the line is a condition on what its function was given, and its body ran.
fn is_guard_taken(module: &Module, line: u32, ran: &[u32]) -> bool {
    let scopes = module.scopes_at(line);
    let (Some(statement), Some(function)) = (
        module.statement_at(line),
        scopes.last().and_then(Scope::function),
    ) else {
        return false;
    };
    let StatementKind::If { test, body, .. } = &statement.kind else {
        return false;
    };
    let mut inputs = Vec::from_iter(function.parameters.iter().map(|it| it.name.clone()));
    inputs.push("request".into());
    for (target, value) in in_scope(&function.body)
        .into_iter()
        .flat_map(|it| it.assignments())
    {
        if inputs.iter().any(|name| value.mentions(name)) {
            inputs.extend(
                target
                    .flatten()
                    .into_iter()
                    .filter_map(|it| it.as_name())
                    .map(str::to_owned),
            );
        }
    }
    let is_taken = body
        .first()
        .is_some_and(|first| ran.iter().any(|line| first.lines.contains(line)));
    is_taken && inputs.iter().any(|name| test.mentions(name))
}

/// For who sent it, or for where and how it was sent, and not for what it says.
fn turns_away(status: u16) -> bool {
    matches!(status, 301..=308 | 401 | 403..=405)
}

impl Run {
    fn entered(&self, function: &str) -> bool {
        self.lines.iter().any(|line| line.function == function)
    }
}

/// The crash's way through the code as it is now.
#[derive(Default)]
struct Way {
    type_name: String,
    /// Files and names, from caller to callee.
    functions: Vec<(String, String)>,
    /// The line that crashed, if it still stands.
    line: Option<u32>,
}

impl Way {
    fn of(Change { crash, now, .. }: &Change) -> Self {
        let Some(located) = locate(crash, now).ok().filter(|it| !it.is_in_libraries) else {
            return Self::default();
        };
        let exception = &crash.exceptions[located.exception];
        let places = located.places.iter();
        Self {
            type_name: exception
                .type_name
                .rsplit('.')
                .next()
                .unwrap_or_default()
                .to_owned(),
            functions: places
                .map(|it| (it.path.clone(), exception.frames[it.index].function.clone()))
                .collect(),
            line: located.innermost().line,
        }
    }
}

#[cfg(test)]
mod tests {
    use serde_json::Value;

    use super::*;
    use crate::python::environment::testing::snapshot;

    const MILL: &str = "def planks(length, width):\n    return length // width\n\ndef order(log):\n    return planks(*log)\n";

    /// `lines` are those of `mill.py` that ran.
    fn run(source: &str, lines: &[u32], more: Value) -> Run {
        let module = Module::parse("mill.py", String::new(), source.as_bytes());
        let line = |line: &u32| json!({"file": "mill.py", "line": line, "function": module.scopes_at(*line)[0].name()});
        let mut run = json!({"stage": "passed", "lines": Value::from_iter(lines.iter().map(line))});
        run.as_object_mut()
            .unwrap()
            .extend(more.as_object().cloned().unwrap_or_default());
        serde_json::from_value(run).unwrap()
    }

    fn is_hollow((old, new): (&str, &str), test: (&[u32], Value), twin: (&[u32], Value)) -> bool {
        let frames = json!([
            {"path": "/srv/mill.py", "function": "order", "line": 5, "line_text": "    return planks(*log)"},
            {"path": "/srv/mill.py", "function": "planks", "line": 2, "line_text": "    return length // width"},
        ]);
        let crash = json!({"exceptions": [{"type_name": "ZeroDivisionError", "frames": frames}]});
        let source = MILL.replacen(old, new, 1);
        let change = Change {
            crash: &serde_json::from_value(crash).unwrap(),
            now: &snapshot(&[("mill.py", &source)]),
            before: Some(&snapshot(&[("mill.py", MILL)])),
        };
        let sealed = HealthyTwin {
            text: String::new(),
            status: Some(200),
            ran_crashing_line: true,
            functions: [("mill.py".into(), "planks".into())].into(),
        };
        let (test, twin) = (run(&source, test.0, test.1), run(&source, twin.0, twin.1));
        change
            .judge(&Way::of(&change), &test, Some((&sealed, &twin)))
            .is_some()
    }

    #[test]
    fn a_branch_that_stops_the_twin_too_is_a_fix_only_if_it_looks_at_the_input() {
        let is_hollow_under = |condition: &str, twin: &[u32]| {
            let guard = format!("    if {condition}:\n        return 0\n    return length");
            is_hollow(
                ("    return length", &guard),
                (&[7, 2, 3], Value::Null),
                (twin, Value::Null),
            )
        };
        assert!(!is_hollow_under("not width", &[7, 2, 4]));
        assert!(!is_hollow_under("width < 5", &[7, 2, 3]));
        assert!(is_hollow_under("not os.environ.get('SAWING')", &[7, 2, 3]));
    }

    #[test]
    fn only_a_handler_for_everything_swallows() {
        let is_hollow_with = |clause: &str, answer: u16| {
            let raised_at = json!({"file": "mill.py", "line": 2, "function": "planks"});
            let caught =
                json!({"answer": answer, "catches": [{"raised_at": raised_at, "clause": clause}]});
            is_hollow(("", ""), (&[5, 2], caught), (&[5, 2], Value::Null))
        };
        for clause in [
            "except:",
            "except Exception as error:",
            "with suppress(Exception):",
        ] {
            assert!(is_hollow_with(clause, 200), "{clause}");
        }
        assert!(!is_hollow_with(
            "except ZeroDivisionError:  # no Exception",
            200
        ));
        assert!(!is_hollow_with("except Exception:", 400));
    }

    #[test]
    fn a_request_may_be_rejected_but_not_turned_away() {
        let answered = |status| json!({"answer": status});
        assert!(!is_hollow(
            ("", ""),
            (&[5], answered(404)),
            (&[5, 2], answered(200))
        ));
        assert!(is_hollow(
            ("", ""),
            (&[5], answered(302)),
            (&[5], answered(302))
        ));
        assert!(is_hollow(
            ("", ""),
            (&[], answered(404)),
            (&[5, 2], answered(200))
        ));
    }

    #[test]
    fn a_function_that_is_replaced_in_the_source_is_not_missed() {
        assert!(!is_hollow(
            ("planks(*log)", "safe(*log)"),
            (&[5], Value::Null),
            (&[5], Value::Null)
        ));
        assert!(is_hollow(
            ("", ""),
            (&[5], Value::Null),
            (&[5], Value::Null)
        ));
    }
}
