//! Sets the scene, searches it, and words what was found.

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;

use tokio::runtime::Handle;
use tokio::sync::mpsc::UnboundedSender;

use super::placement::Placement;
use super::startup;
use crate::crash::Crash;
use crate::model::finding::{Progress, TestValue};
use crate::privacy::Censor;
use crate::python::adapters::Findings;
use crate::python::adapters::web::App;
use crate::python::confirm::{Draft, drift};
use crate::python::harness::{Route, home_of};
use crate::python::observed::Observed;
use crate::python::plan::{Kind, Plan, Side};
use crate::python::probe::matching::Target;
use crate::python::probe::{Container, Conversation, Probe};
use crate::python::project::parent_of;
use crate::python::proof::revision::Revision;
use crate::python::render;
use crate::python::scene::{Adapters, Scene};
use crate::python::search::{self, Brief, Found};
use crate::python::stop::Stop;
use crate::python::syntax::Codebase;
use crate::sandbox::Process;
use crate::support::text::shorten;

/// Source and values are walked by recursion.
const STACK_BYTES: usize = 64 << 20;
const MOST_VALUES_LISTED: usize = 40;

pub struct SearchInput {
    pub crash: Arc<Crash>,
    pub revision: Arc<Revision>,
    pub placement: Placement,
    /// The entry points whose tests plain pytest has turned down.
    pub spent: Vec<usize>,
    pub without_passes: Vec<String>,
    pub progress: Arc<dyn Progress>,
    /// Told once a candidate has crashed as production did, with the test that it borrows from.
    pub on_hit: UnboundedSender<Option<String>>,
}

/// Gives the container back, unless it has ended.
pub async fn write(input: SearchInput, process: Process) -> (Result<Draft, Stop>, Option<Process>) {
    let (runtime, span) = (Handle::current(), tracing::Span::current());
    let (sender, receiver) = tokio::sync::oneshot::channel();
    let work = move || {
        let (_span, _runtime) = (span.enter(), runtime.enter());
        let probe = Container::new(runtime.clone(), process);
        let draft = search_with(&probe, &input);
        let _ = sender.send((draft, probe.disconnect()));
    };
    if let Err(error) = std::thread::Builder::new()
        .name("search".into())
        .stack_size(STACK_BYTES)
        .spawn(work)
    {
        return (Err(Stop::Failed(error.into())), None);
    }
    receiver
        .await
        .unwrap_or_else(|_| (Err(anyhow::anyhow!("the search panicked").into()), None))
}

pub fn search_with(probe: &dyn Probe, input: &SearchInput) -> Result<Draft, Stop> {
    let SearchInput {
        crash,
        revision,
        placement,
        ..
    } = input;
    let Revision {
        snapshot,
        located,
        project,
        environment,
        ..
    } = &**revision;
    let mut code = Codebase::new(snapshot.clone(), &project.import_roots);
    for place in &located.places {
        let module = &crash.exceptions[located.exception].frames[place.index].module;
        module
            .iter()
            .for_each(|name| code.prefer_name(&place.path, name));
    }
    let observed =
        Observed::new(crash, located, &code).ok_or_else(|| drift::line_is_gone(located))?;
    let (trace, clues) = (&observed.trace, &observed.clues);
    let probe = &Conversation::open(probe, trace, &placement.path)?;
    let apps = App::candidates(&code, trace, &placement.heading.folder);
    let (style, app, unstarted) = startup::start(
        probe,
        &code,
        trace,
        revision,
        apps,
        observed.came_by_request(),
    )?;
    // No pull request can add a file to a submodule.
    let is_writable = |path: &str| {
        let folder = parent_of(path);
        snapshot.folder_for_new_file(folder) == folder
    };
    let mut scene = Scene {
        observed: &observed,
        trace,
        clues,
        code: &code,
        probe: probe.inspector(),
        packages: &environment.packages,
        test_folder: &placement.heading.folder,
        test_files: project
            .test_files(snapshot)
            .into_iter()
            .filter(|path| is_writable(path))
            .map(Into::into)
            .collect(),

        style,
        adapters: Adapters::default(),
        classes: RefCell::default(),
    };
    let route = (!scene.test_files.is_empty())
        .then(|| Route::of(&scene))
        .flatten()
        .map(Rc::new);
    let chosen = project
        .has_chosen_frameworks
        .then_some(&project.frameworks[..]);
    let findings = Findings::new(&scene, probe.survey()?, app, chosen);
    let (adapters, passes) = search::passes::install(&findings, route.clone());
    scene.adapters = adapters;
    let brief = Brief {
        censor: &Censor::new(crash, snapshot.contents()),
        scene: &scene,
        target: &Target::new(crash, located),
        heading: &placement.heading,
        probe,
        route: route.as_deref(),
        passes: &passes,
        without: &input.without_passes,
        progress: &*input.progress,
        on_hit: &|plan| drop(input.on_hit.send(neighbour_of(plan))),
    };
    let Found {
        plan,
        entry_number,
        cause,
        expectation,
        fidelity,
        neutral,
    } = search::run(brief, &input.spent).map_err(|stop| unstarted.explain(stop))?;
    let heading = placement.heading_for(search::condition(&plan));
    let plan = plan.for_side(Side::Crash);
    Ok(Draft {
        source: render::finished(&plan, &scene.style, &heading, expectation).source,
        path: placement.path.clone(),
        neighbour: neighbour_of(&plan),
        texts: plan.event_texts(),
        made_up: plan.made_up_texts(),
        entry_number,
        entry_frame: trace.frames[plan.frame].index,
        values: values(&plan),
        entry_point: plan.entry,
        frames_left_out: plan.frame,
        cause,
        fidelity,
        neutral: Some(neutral),
    })
}

fn neighbour_of(plan: &Plan) -> Option<String> {
    home_of(plan).map(|home| home.path.clone())
}

fn values(plan: &Plan) -> Vec<TestValue> {
    let is_value = |kind: &Kind| !matches!(kind, Kind::Part(_) | Kind::Fixture(_));
    let leaves =
        plan.root.walk().into_iter().filter(|(_, node)| {
            (node.is_scalar() || node.children.is_empty()) && is_value(&node.kind)
        });
    let listed = leaves
        .filter(|(path, _)| path != Plan::ACT)
        .map(|(path, node)| TestValue {
            name: shorten(&plan.name_of(&path), 80),
            text: shorten(&render::inline(node), 120),
            origin: node.origin(),
        });
    listed.take(MOST_VALUES_LISTED).collect()
}
