//! Sets the scene, searches it, and words what was found.

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;

use tokio::runtime::Handle;

use super::clues::Clues;
use super::frameworks::{self, App};
use super::harness::{Route, home_of};
use super::matching::Target;
use super::placement::Placement;
use super::plan::{Kind, Plan, Side};
use super::probe::Probe;
use super::project::Project;
use super::revision::Revision;
use super::scene::Scene;
use super::search::{self, Found};
use super::source::Codebase;
use super::trace::Trace;
use super::{Stop, drift, render, setup};
use crate::crash::Crash;
use crate::finding::{Fidelity, Observation, Reproduction, TestValue};
use crate::sandbox::Process;
use crate::text::shorten;

/// Source and values are walked by recursion.
const STACK_BYTES: usize = 64 << 20;
const MOST_VALUES_LISTED: usize = 40;

pub struct Commission {
    pub crash: Arc<Crash>,
    pub revision: Arc<Revision>,
    pub placement: Placement,
    /// The entry points whose tests plain pytest has turned down.
    pub spent: Vec<usize>,
}

/// A test that crashed during the search. It is no claim until it is confirmed.
#[derive(Default)]
pub struct Draft {
    pub source: String,
    /// From the repository's root; settled once the default branch is at hand.
    pub path: String,
    /// The file that it borrows from.
    pub neighbour: Option<String>,
    /// The event's texts in it, which must never run as code.
    pub texts: Vec<String>,
    pub made_up: Vec<String>,
    pub entry_number: usize,
    /// Among the exception's frames, the first that the test goes through.
    pub entry_frame: usize,
    pub values: Vec<TestValue>,
    entry_point: String,
    cause: Option<String>,
    fidelity: Fidelity,
}

/// Gives the container back, unless it has ended.
pub async fn write(commission: Commission, process: Process) -> (Result<Draft, Stop>, Option<Process>) {
    let (runtime, span) = (Handle::current(), tracing::Span::current());
    let (sender, receiver) = tokio::sync::oneshot::channel();
    let work = move || {
        let (_span, _runtime) = (span.enter(), runtime.enter());
        let mut probe = Probe::new(runtime.clone(), process);
        let draft = search_with(&mut probe, &commission);
        let _ = sender.send((draft, probe.disconnect()));
    };
    if let Err(error) = std::thread::Builder::new().name("search".into()).stack_size(STACK_BYTES).spawn(work) {
        return (Err(Stop::Failed(error.into())), None);
    }
    receiver.await.unwrap_or_else(|_| (Err(anyhow::anyhow!("the search panicked").into()), None))
}

fn search_with(probe: &mut Probe, commission: &Commission) -> Result<Draft, Stop> {
    let Commission { crash, revision, placement, spent } = commission;
    let Revision { snapshot, located, project, environment, .. } = &**revision;
    let mut code = Codebase::new(snapshot.clone(), &project.import_roots);
    for place in &located.places {
        let module = &crash.exceptions[located.exception].frames[place.index].module;
        module.iter().for_each(|name| code.prefer_name(&place.path, name));
    }
    let trace = Trace::new(crash, located, &code).ok_or_else(|| drift::line_is_gone(located))?;
    probe.greet(&trace, &placement.path)?;
    let apps = App::candidates(&code, &trace, &placement.heading.folder);
    let (style, app, unstarted) = setup::start(probe, &code, &trace, revision, apps, crash.request.is_some())?;
    // No pull request can add a file to a submodule.
    let is_writable = |path: &str| {
        let folder = path.rsplit_once('/').map_or("", |(folder, _)| folder);
        snapshot.folder_for_new_file(folder) == folder
    };
    let mut scene = Scene {
        crash,
        trace: &trace,
        code: &code,
        probe,
        packages: &environment.packages,
        test_folder: &placement.heading.folder,
        test_files: project.test_files(snapshot).into_iter().filter(|path| is_writable(path)).map(Into::into).collect(),
        route: None,
        clues: Clues::gather(crash, &trace),
        style,
        frameworks: Vec::new(),
        classes: RefCell::default(),
    };
    scene.route = (!scene.test_files.is_empty()).then(|| Route::of(&scene)).flatten().map(Rc::new);
    scene.frameworks = frameworks::in_use(&scene, probe.survey()?, app);
    let target = Target::new(crash, located);
    let Found { plan, entry_number, cause, fidelity } =
        search::run(&scene, &target, &placement.heading, spent).map_err(|stop| unstarted.explain(stop))?;
    let plan = plan.for_side(Side::Crash);
    Ok(Draft {
        source: render::finished(&plan, &scene.style, &placement.heading).source,
        path: placement.path.clone(),
        neighbour: home_of(&plan).map(|home| home.path.clone()),
        texts: plan.event_texts(),
        made_up: plan.made_up_texts(),
        entry_number,
        entry_frame: trace.frames[plan.frame].index,
        values: values(&plan),
        entry_point: plan.entry,
        cause,
        fidelity,
    })
}

fn values(plan: &Plan) -> Vec<TestValue> {
    let is_value = |kind: &Kind| !matches!(kind, Kind::Part(_) | Kind::Fixture(_));
    let leaves = plan
        .root
        .walk()
        .into_iter()
        .filter(|(_, node)| (node.is_scalar() || node.children.is_empty()) && is_value(&node.kind));
    let listed = leaves.filter(|(path, _)| path != Plan::ACT).map(|(path, node)| TestValue {
        name: shorten(&plan.name_of(&path), 80),
        text: shorten(&render::inline(node), 120),
        origin: node.origin,
    });
    listed.take(MOST_VALUES_LISTED).collect()
}

impl Draft {
    /// A test from elsewhere, whose message must match with no allowance for made-up values.
    pub fn given(source: &str, texts: Vec<String>) -> Self {
        Self { source: source.to_owned(), texts, ..Self::default() }
    }

    pub fn into_reproduction(self, project: &Project, observations: Vec<Observation>) -> Reproduction {
        Reproduction {
            command: project.command(&self.path),
            test_path: self.path,
            test_source: self.source,
            entry_point: self.entry_point,
            cause: self.cause,
            fidelity: self.fidelity,
            values: self.values,
            observations,
        }
    }
}
