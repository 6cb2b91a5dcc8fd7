//! Files that the code reads or writes, moved into the test's temporary folder.

use std::rc::Rc;
use std::sync::LazyLock;

use regex::Regex;

use crate::python::adapters::pass::{Pass, Passes, Propose, Ranked, Situation};
use crate::python::adapters::runtime::settings::Settings;
use crate::python::adapters::web::upload;
use crate::python::budget;
use crate::python::observed::repr::Repr;
use crate::python::plan::writer::{Doc, Writer};
use crate::python::plan::{Edit, Kind, Node, Part, Plan, Repair};
use crate::python::probe::{Obstacle, Report};
use crate::python::scene::Scene;
use crate::python::syntax::literal::Literal;

const PLACES: &[&str] = &["DIR", "PATH", "ROOT", "FILE", "FOLDER", "DIRECTORY"];

static TEMPORARY: LazyLock<Regex> = LazyLock::new(|| {
    Regex::new(r"^/tmp/scratch/(?:pytest-of-[^/]+/[^/]+/[^/]+|tmp\w+)/(.+)").unwrap()
});

pub struct Files(pub Settings);

/// A path below `tmp_path`.
#[derive(Debug)]
struct Temporary {
    name: String,
    is_text: bool,
}

/// Its one child is its content.
#[derive(Debug)]
struct File(String);

impl Passes for Files {
    const PASSES: &[Pass<Self>] = &[
        Pass {
            name: "provide-file",
            obstacle: "The code opens a file that is not there, or writes outside its temporary folder.",
            propose: Propose::Repair(Self::provide_file),
        },
        Pass {
            name: "guess-file",
            obstacle: "The code asks whether a file is there.",
            propose: Propose::Guess(Self::guess_file),
        },
        Pass {
            name: "supply-missing-file",
            obstacle: "The crash may come from a file that is missing.",
            propose: Propose::Cure(Self::supply_missing_file),
        },
    ];
}

impl Files {
    fn provide_file(&self, at: &Situation) -> Vec<Repair> {
        let Situation {
            scene,
            plan,
            report,
            ..
        } = *at;
        let missing = missing_path(at.obstacle());
        if let Some(repair) = missing.and_then(|path| create(scene, path)) {
            return vec![repair];
        }
        let writes_outside = report
            .side_effect
            .as_deref()
            .is_some_and(|effect| effect.starts_with("writes"));
        if missing.is_none() && !writes_outside {
            return Vec::new();
        }
        self.moves(scene, plan, report, missing)
    }

    fn guess_file(&self, at: &Situation) -> Vec<Ranked> {
        let Situation {
            scene,
            plan,
            report,
            vocabulary,
            ..
        } = *at;
        if !["exists", "is_file", "isfile", "glob", "iterdir", "listdir"]
            .iter()
            .any(|name| vocabulary.rank(name).is_some())
        {
            return Vec::new();
        }
        let names: Vec<String> = recorded_paths(scene)
            .iter()
            .filter_map(|path| plain_name(path))
            .filter(|name| name.contains('.'))
            .take(budget::RECORDED_VALUES)
            .collect();
        let mut moves = self.moves(scene, plan, report, None);
        moves.extend(plan.has::<Temporary>().then(Vec::new));
        let with_file = |moved: &Repair, name: &String| {
            (
                3,
                [moved.clone(), vec![Edit::arrange(file(scene, name))]].concat(),
            )
        };
        moves
            .iter()
            .flat_map(|moved| names.iter().map(|name| with_file(moved, name)))
            .collect()
    }

    fn supply_missing_file(&self, at: &Situation) -> Vec<Ranked> {
        let Situation { scene, report, .. } = *at;
        report
            .error()
            .and_then(|error| create(scene, missing_path(error.obstacle.as_ref())?))
            .map(|repair| (0, repair))
            .into_iter()
            .collect()
    }
}

impl Files {
    /// Points an argument or a setting that holds a path at the temporary folder.
    fn moves(
        &self,
        scene: &Scene,
        plan: &Plan,
        report: &Report,
        missing: Option<&str>,
    ) -> Vec<Repair> {
        let temporary = |name: &str, is_text| {
            Node::of(
                Temporary {
                    name: name.to_owned(),
                    is_text,
                },
                Vec::new(),
            )
            .inferred()
        };
        let mut repairs = Vec::new();
        for (path, node) in plan.root.walk().into_iter().filter(|(path, node)| {
            path[..] != [0, 0]
                || node.label() != Some("path")
                || plan.act().child("headers").is_none()
        }) {
            let is_path = matches!(&node.kind, Kind::Call(symbol) if symbol.module == "pathlib");
            let text = if is_path {
                node.children.first().and_then(Node::literal)
            } else {
                node.literal()
            };
            let Some(text) = text
                .and_then(Literal::as_str)
                .filter(|text| !text.is_empty())
            else {
                continue;
            };
            if missing.map_or(is_path || text.starts_with('/'), |missing| {
                missing.starts_with(text)
            }) {
                let name = plain_name(text)
                    .filter(|name| missing.map_or(name.contains('.'), |missing| missing == text));
                repairs.push(vec![Edit::Replace(
                    path,
                    temporary(&name.unwrap_or_default(), !is_path),
                )]);
            }
        }
        let places = self.0.read_in(
            scene,
            report
                .trail
                .iter()
                .take(budget::LINES_FOR_PATHS)
                .chain(&report.approach),
        );
        for place in places
            .iter()
            .filter(|place| {
                place
                    .name()
                    .to_uppercase()
                    .split('_')
                    .any(|word| PLACES.contains(&word))
            })
            .take(budget::PLACES)
        {
            let is_file = ["FILE", "PATH"]
                .iter()
                .any(|word| place.name().to_uppercase().ends_with(word));
            let name = missing
                .and_then(plain_name)
                .filter(|_| is_file)
                .unwrap_or_default();
            repairs.extend(
                [false, true].map(|is_text| vec![place.set(plan, temporary(&name, is_text))]),
            );
        }
        repairs
    }
}

fn recorded_paths(scene: &Scene) -> Vec<String> {
    let path = |seen: &Repr| match seen {
        Repr::Call {
            name, arguments, ..
        } if name.ends_with("Path") => arguments.first()?.1.text(),
        other => other.text().filter(|text| text.starts_with('/')),
    };
    scene
        .clues
        .own()
        .iter()
        .filter_map(|(_, seen)| path(seen))
        .collect()
}

fn is_plain(part: &str) -> bool {
    !part.is_empty()
        && !part.starts_with('.')
        && part.len() <= 100
        && part
            .chars()
            .all(|c| c.is_ascii_alphanumeric() || "._- @+".contains(c))
}

fn plain_name(path: &str) -> Option<String> {
    path.rsplit('/')
        .next()
        .filter(|name| is_plain(name))
        .map(Into::into)
}

fn create(scene: &Scene, path: &str) -> Option<Repair> {
    let name = TEMPORARY.captures(path)?.get(1)?.as_str();
    name.split('/')
        .all(is_plain)
        .then(|| vec![Edit::arrange(file(scene, name))])
}

fn file(scene: &Scene, name: &str) -> Node {
    let parsed = scene
        .values_from(&["load", "loads", "safe_load"])
        .into_iter()
        .find(|seen| matches!(seen, Repr::Mapping(_) | Repr::Sequence(..)));
    let is_structured = [".json", ".yaml", ".yml"]
        .iter()
        .any(|ending| name.ends_with(ending));
    let content = match (parsed, upload::content(scene)) {
        (Some(seen), _) if is_structured => scene
            .build(crate::python::plan::ValueSpec::new("content", 0).showing(seen))
            .inferred(),
        (_, content) if is_structured && content.is_guess() => {
            Node::new(Kind::Dict, Vec::new()).made_up()
        }
        (_, content) => content,
    };
    Node::of(
        File(name.to_owned()),
        vec![content.required().keyword("content")],
    )
}

impl Part for Temporary {
    fn reworded(&self, change: &mut dyn FnMut(&str) -> String) -> Option<Rc<dyn Part>> {
        Some(Rc::new(Self {
            name: change(&self.name),
            ..*self
        }))
    }

    fn write(&self, _: &Node, writer: &mut Writer) -> Option<Doc> {
        let folder = writer.temporary_folder();
        let path = if self.name.is_empty() {
            folder
        } else {
            format!("{folder} / {}", Literal::str(&self.name))
        };
        Some(
            if self.is_text {
                format!("str({path})")
            } else {
                path
            }
            .into(),
        )
    }

    fn label(&self) -> String {
        "a temporary path".into()
    }
}

impl Part for File {
    fn reworded(&self, change: &mut dyn FnMut(&str) -> String) -> Option<Rc<dyn Part>> {
        Some(Rc::new(Self(change(&self.0))))
    }

    fn write(&self, node: &Node, writer: &mut Writer) -> Option<Doc> {
        let folder = writer.temporary_folder();
        if let Some((parent, _)) = self.0.rsplit_once('/') {
            writer.line(format!(
                "({folder} / {}).mkdir(parents=True, exist_ok=True)",
                Literal::str(parent)
            ));
        }
        let (file, content) = (
            writer.bind(
                "file",
                format!("{folder} / {}", Literal::str(&self.0)).into(),
            ),
            node.children.first()?,
        );
        let (method, value) = match content.literal() {
            Some(Literal::Bytes(_)) => ("write_bytes", writer.expression(content)),
            Some(Literal::Str(_)) => ("write_text", writer.expression(content)),
            _ => (
                "write_text",
                Doc::call(
                    format!("{}.dumps", writer.module("json")),
                    vec![writer.short(content, 40)],
                ),
            ),
        };
        writer.line(Doc::call(format!("{file}.{method}"), vec![value]));
        None
    }

    fn label(&self) -> String {
        format!("the file `{}`", self.0)
    }

    fn subject(&self) -> String {
        self.0.clone()
    }
}

fn missing_path(obstacle: Option<&Obstacle>) -> Option<&str> {
    match obstacle? {
        Obstacle::MissingFile { path } => Some(path),
        _ => None,
    }
}
