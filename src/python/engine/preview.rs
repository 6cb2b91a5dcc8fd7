//! What the source alone says of a crash: where it is, and where a search would start. Nothing is run.

use std::sync::Arc;

use serde::Serialize;

use super::placement::Placement;
use crate::crash::Crash;
use crate::model::finding::{Refusal, RefusalCode};
use crate::python::confirm::drift;
use crate::python::observed::locate::locate;
use crate::python::observed::trace::{Frame, Trace};
use crate::python::project::Project;
use crate::python::syntax::Codebase;
use crate::repository::Snapshot;

/// Source is walked by recursion.
const STACK_BYTES: usize = 64 << 20;

#[derive(Debug, Clone, Serialize)]
pub struct Preview {
    pub project: Project,
    pub test_path: String,
    /// The repository's, from caller to callee.
    pub frames: Vec<Position>,
    /// In the order in which they are tried.
    pub entry_points: Vec<EntryPoint>,
}

#[derive(Debug, Clone, Serialize)]
pub struct Position {
    pub file: String,
    pub line: u32,
    pub function: String,
}

#[derive(Debug, Clone, Serialize)]
pub struct EntryPoint {
    /// `request`, `task`, `function` or `module`.
    pub kind: &'static str,
    pub name: String,
    /// The parameters that the crash has a value for.
    pub recorded: Vec<String>,
    /// The required ones that must be inferred or made up.
    pub missing: Vec<String>,
}

pub fn preview(
    crash: &Crash,
    snapshot: &Arc<Snapshot>,
) -> anyhow::Result<Result<Preview, Refusal>> {
    std::thread::scope(|scope| {
        let thread = std::thread::Builder::new()
            .stack_size(STACK_BYTES)
            .spawn_scoped(scope, || read(crash, snapshot))?;
        thread
            .join()
            .map_err(|_| anyhow::anyhow!("reading the source panicked"))
    })
}

fn read(crash: &Crash, snapshot: &Arc<Snapshot>) -> Result<Preview, Refusal> {
    let located = locate(crash, snapshot)?;
    let project = Project::containing(snapshot, &located.places[0].path).map_err(|error| {
        Refusal::new(
            RefusalCode::EnvironmentFailed,
            error.to_string(),
            error.hint(),
        )
    })?;
    let code = Codebase::new(snapshot.clone(), &project.import_roots);
    let trace = Trace::new(crash, &located, &code).filter(|_| located.innermost().line.is_some());
    let trace = trace.ok_or_else(|| drift::line_is_gone(&located))?;

    let outer = |kind, name| EntryPoint {
        kind,
        name,
        recorded: Vec::new(),
        missing: Vec::new(),
    };
    let request = crash
        .request
        .iter()
        .map(|request| outer("request", format!("{} {}", request.method, request.url)));
    let task = crash
        .task
        .iter()
        .map(|task| outer("task", task.name.clone()));
    let position = |frame: &Frame| Position {
        file: frame.module.path.clone(),
        line: frame.line,
        function: frame.name.clone(),
    };
    Ok(Preview {
        test_path: Placement::new(crash, snapshot, &project, &located).path,
        frames: trace.frames.iter().map(position).collect(),
        entry_points: request
            .chain(task)
            .chain(trace.frames.iter().filter_map(entry_point))
            .collect(),
        project,
    })
}

fn entry_point(frame: &Frame) -> Option<EntryPoint> {
    let module = Some(&frame.module.name).filter(|name| !name.is_empty())?;
    if frame.name == "<module>" {
        return Some(EntryPoint {
            kind: "module",
            name: module.clone(),
            recorded: Vec::new(),
            missing: Vec::new(),
        });
    }
    let (recorded, others): (Vec<_>, Vec<_>) = frame
        .function()?
        .parameters
        .iter()
        .partition(|parameter| frame.local(&parameter.name).is_some());
    Some(EntryPoint {
        kind: "function",
        name: format!("{module}.{}", frame.qualified_name()),
        recorded: recorded
            .iter()
            .map(|parameter| parameter.name.clone())
            .collect(),
        missing: others
            .iter()
            .filter(|it| it.is_required())
            .map(|parameter| parameter.name.clone())
            .collect(),
    })
}
