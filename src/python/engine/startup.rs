//! Finds what a test must do before it can import the project, and how that project writes its tests.

use std::sync::LazyLock;

use regex::Regex;

use crate::model::finding::{Refusal, RefusalCode};
use crate::python::adapters::web::App;
use crate::python::observed::trace::Trace;
use crate::python::plan::Node;
use crate::python::plan::writer::{AsyncPlugin, Preamble, Style};
use crate::python::probe::{Conversation, Error, Failure, Unset, blamed};
use crate::python::project::{Formatting, placeholders};
use crate::python::proof::revision::Revision;
use crate::python::stop::Stop;
use crate::python::syntax::literal::is_dotted_name;
use crate::python::syntax::{Codebase, Symbol};
use crate::python::{adapters, budget, render};

static AUTO_MODE: LazyLock<Regex> =
    LazyLock::new(|| Regex::new(r#"(?m)^asyncio_mode\s*=\s*["']?auto"#).unwrap());

/// Why the application did not start, where the search goes on without it.
#[derive(Default)]
pub struct Unstarted(Option<Refusal>);

impl Unstarted {
    /// A search that found no crash without the application has that as its true cause.
    pub fn explain(&self, stop: Stop) -> Stop {
        let vague = [
            RefusalCode::ValuesMissing,
            RefusalCode::NoCrash,
            RefusalCode::DifferentException,
        ];
        // A fixture may start an application that no import can.
        let was_served = |refusal: &Refusal| {
            refusal
                .account
                .as_ref()
                .is_some_and(|account| account.was_served)
        };
        match (stop, &self.0) {
            (Stop::Refused(refusal), Some(cause))
                if vague.contains(&refusal.code) && !was_served(&refusal) =>
            {
                Refusal {
                    account: refusal.account,
                    ..cause.clone()
                }
                .into()
            }
            (stop, _) => stop,
        }
    }
}

/// Imports the frames' modules, and the first of the applications that can be imported.
pub fn start(
    probe: &Conversation,
    code: &Codebase,
    trace: &Trace,
    revision: &Revision,
    apps: Vec<App>,
    came_by_request: bool,
) -> Result<(Style, Option<App>, Unstarted), Stop> {
    let mut loader = Loader {
        probe,
        code,
        revision,
        style: style(code, revision),
        loads: 0,
    };
    let (mut django_fault, mut app_fault) = (None, None);
    if !probe.greeting.has_django {
        let mut candidates = adapters::runtime::django_settings::settings_modules(
            code,
            trace,
            &revision.project.root,
        );
        let named = revision.project.django_settings(&revision.snapshot);
        // Other settings are guesses, whose failure says nothing of the project.
        let is_django_project = !named.is_empty();
        for named in named {
            candidates
                .extend((!candidates.contains(&named) && is_dotted_name(&named)).then_some(named));
        }
        for settings in candidates {
            let subject = format!("Django does not start with `{settings}`");
            let variables = vec![("DJANGO_SETTINGS_MODULE".to_owned(), settings)];
            loader.style.preamble = Preamble {
                variables,
                sets_django_up: true,
            };
            let Err(failure) = loader.import(&[])? else {
                django_fault = None;
                break;
            };
            django_fault =
                django_fault.or_else(|| is_django_project.then(|| failure.refusal(&subject)));
            loader.style.preamble = Preamble::default();
            if failure.hangs() {
                break;
            }
        }
    }
    let mut app = None;
    for candidate in apps {
        let Err(failure) = loader.import(&candidate.modules())? else {
            (app, app_fault) = (Some(candidate), None);
            break;
        };
        app_fault.get_or_insert_with(|| {
            failure.refusal("the application cannot be imported in the sandbox")
        });
        if failure.hangs() {
            break;
        }
    }
    // A module whose own body crashed cannot be imported.
    let running: Vec<&str> = trace
        .frames
        .iter()
        .filter(|frame| frame.name == "<module>")
        .map(|frame| &*frame.module.name)
        .collect();
    let mut modules: Vec<String> = Vec::new();
    for name in trace
        .frames
        .iter()
        .map(|frame| &frame.module.name)
        .filter(|name| !name.is_empty() && !running.contains(&&***name))
    {
        modules.extend((!modules.contains(name)).then(|| name.clone()));
    }
    if !modules.is_empty()
        && let Err(together) = loader.import(&modules)?
    {
        let mut outcome = Err(together);
        for module in modules.iter().filter(|_| modules.len() > 1) {
            outcome = loader.import(std::slice::from_ref(module))?;
        }
        if let (Err(failure), true) = (outcome, running.is_empty()) {
            let subject = format!(
                "`{}` cannot be imported in the sandbox",
                modules[modules.len() - 1]
            );
            // Without Django, a module with models fails in words that hide the cause.
            return Err(django_fault
                .unwrap_or_else(|| failure.refusal(&subject))
                .into());
        }
    }
    Ok((
        loader.style,
        app,
        Unstarted(django_fault.or(app_fault.filter(|_| came_by_request))),
    ))
}

struct Loader<'a> {
    probe: &'a Conversation<'a>,
    code: &'a Codebase,
    revision: &'a Revision,
    style: Style,
    loads: usize,
}

impl Loader<'_> {
    /// Adds the variables that these modules cannot do without, or else leaves the preamble as it was.
    fn import(&mut self, modules: &[String]) -> Result<Result<(), Failure>, Stop> {
        let names: Vec<Node> = modules
            .iter()
            .map(|module| Node::name(Symbol::qualified(module, "__name__")))
            .collect();
        let before = self.style.preamble.variables.len();
        loop {
            self.loads += 1;
            let loading = self.probe.load(
                &render::imports_of(&names, &self.style),
                self.style.preamble.sets_django_up,
            )?;
            if loading.is_loaded {
                return Ok(Ok(()));
            }
            let failure = Failure {
                errors: loading.errors,
                unset: loading.unset,
            };
            tracing::debug!(?modules, ?failure, "could not import");
            if self.loads > budget::LOADS
                || failure.hangs()
                || !self.mend(&failure.unset, &failure.errors, before)
            {
                self.style.preamble.variables.truncate(before);
                return Ok(Err(failure));
            }
        }
    }

    fn mend(&mut self, unset: &Unset, errors: &[Error], before: usize) -> bool {
        let values = |name: &str, annotation: &str| {
            placeholders(
                name,
                annotation,
                self.code,
                &self.revision.environment.packages,
            )
        };
        let variables = &mut self.style.preamble.variables;
        let mut wanted = blamed(unset, errors);
        wanted.retain(|(name, _)| !variables.iter().any(|(known, _)| known == name));
        let is_named = |name: &str| {
            errors.iter().any(|error| {
                error
                    .message()
                    .to_uppercase()
                    .contains(&name.to_uppercase())
            })
        };
        let is_certain =
            !unset.required.is_empty() || wanted.iter().any(|(name, _)| is_named(name));
        // Otherwise the value that was added last may be of the wrong kind.
        let last = variables[before..]
            .last_mut()
            .filter(|(_, value)| !is_certain && is_named(value));
        if let Some((name, value)) = last {
            let mut later = values(name, "")
                .into_iter()
                .skip_while(|known| known != value)
                .skip(1);
            return later.next().map(|next| *value = next).is_some();
        }
        variables.extend(
            wanted
                .iter()
                .map(|(name, annotation)| (name.clone(), values(name, annotation).remove(0))),
        );
        !wanted.is_empty()
    }
}

fn style(code: &Codebase, revision: &Revision) -> Style {
    let root = &revision.project.root;
    let formatting = Formatting::of(&code.snapshot, root, &revision.located.innermost().path);
    // Pytest reads only the first of these that it finds.
    let settings = ["pytest.ini", "pyproject.toml", "tox.ini", "setup.cfg"]
        .iter()
        .find_map(|name| {
            code.snapshot
                .read(format!("{root}/{name}").trim_start_matches('/'))
        });
    let is_automatic =
        settings.is_some_and(|text| AUTO_MODE.is_match(&String::from_utf8_lossy(text)));
    let plugins = [
        (
            "pytest-asyncio",
            if is_automatic {
                AsyncPlugin::Automatic
            } else {
                AsyncPlugin::Asyncio
            },
        ),
        ("anyio", AsyncPlugin::Anyio),
    ];
    Style {
        width: formatting.width,
        has_single_quotes: formatting.has_single_quotes,
        has_tabs: formatting.has_tabs,
        own_packages: code.top_packages(),
        has_utc: revision
            .environment
            .runtime
            .split('.')
            .nth(1)
            .and_then(|minor| minor.parse::<u8>().ok())
            >= Some(11),
        preamble: Preamble::default(),
        async_plugin: plugins
            .into_iter()
            .find(|(package, _)| revision.environment.packages.contains_key(*package))
            .map(|(_, plugin)| plugin),
    }
}
