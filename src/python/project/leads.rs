//! Where a report in prose most likely points: functions, by the words that they share with it. Nothing is run.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::LazyLock;

use regex::Regex;
use serde::{Deserialize, Serialize};

use crate::python::project::Project;
use crate::python::syntax::decode;
use crate::python::syntax::literal::snake_case;
use crate::repository::Snapshot;

const MOST_LEADS: usize = 5;
const MOST_TESTS: usize = 2;
const COMMON: &str = "about after all also and any app are but can crash def does error exception fail for from get has \
    have how into its none not our page return self set some that the then there this try use user was what when with you";

static FUNCTION: LazyLock<Regex> = LazyLock::new(|| {
    Regex::new(r"(?m)^(?:[ \t]*@.*\n)*[ \t]*(?:async +)?def +(\w+)").expect("a fixed pattern")
});
static NAME: LazyLock<Regex> =
    LazyLock::new(|| Regex::new(r"[A-Za-z_][A-Za-z0-9_]*").expect("a fixed pattern"));

/// All of it is the repository's own text.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Lead {
    pub file: String,
    pub function: String,
    pub line: usize,
    pub tests: Vec<String>,
    /// Runs the first of those tests, or else all that the project has.
    pub command: String,
}

struct Candidate<'a> {
    project: &'a Project,
    file: &'a str,
    function: String,
    line: usize,
    /// The report's words in it, each with how much its place there tells.
    shared: BTreeMap<String, f64>,
    is_named: bool,
}

/// The likeliest first. Empty where the report has next to nothing in common with the code.
pub fn leads(report: &str, snapshot: &Snapshot) -> Vec<Lead> {
    let (projects, told) = (Project::all(snapshot).unwrap_or_default(), stems(report));
    let mut candidates = Vec::new();
    for project in &projects {
        for file in project.sources(snapshot) {
            candidates.extend(functions_of(project, file, snapshot, report, &told));
        }
    }
    let mut spread: BTreeMap<String, f64> = BTreeMap::new();
    for word in candidates.iter().flat_map(|it| it.shared.keys()) {
        *spread.entry(word.clone()).or_default() += 1.0;
    }
    // A word that many functions have tells little.
    let score = |it: &Candidate| {
        let words = it
            .shared
            .iter()
            .map(|(word, weight)| weight / spread[word].sqrt());
        words.sum::<f64>() + if it.is_named { 10.0 } else { 0.0 }
    };
    candidates.retain(|it| {
        it.is_named || it.shared.len() > 1 && it.shared.values().any(|weight| *weight > 1.0)
    });
    candidates.sort_by(|one, other| score(other).total_cmp(&score(one)));
    let mut seen = BTreeSet::new();
    candidates.retain(|it| seen.insert((it.file, it.line)));
    let lead = |Candidate {
                    project,
                    file,
                    function,
                    line,
                    ..
                }: Candidate| {
        let nearest = project
            .tests_nearest(snapshot, &[file])
            .into_iter()
            .take(MOST_TESTS);
        let tests: Vec<String> = nearest.map(String::from).collect();
        let command = tests
            .first()
            .map_or_else(|| project.suite_command(), |test| project.command(test));
        Lead {
            file: file.to_owned(),
            function,
            line,
            tests,
            command,
        }
    };
    candidates.into_iter().take(MOST_LEADS).map(lead).collect()
}

fn functions_of<'a>(
    project: &'a Project,
    file: &'a str,
    snapshot: &Snapshot,
    report: &str,
    told: &BTreeSet<String>,
) -> Vec<Candidate<'a>> {
    let source = decode(snapshot.read(file).unwrap_or_default());
    let found: Vec<_> = FUNCTION.captures_iter(&source).collect();
    let ends = found
        .iter()
        .skip(1)
        .map(|next| next.get_match().start())
        .chain([source.len()]);
    let stem = file
        .rsplit('/')
        .next()
        .unwrap_or_default()
        .trim_end_matches(".py");
    let candidate = |(head, end): (&regex::Captures, usize)| {
        let (name, mut shared) = (head.get(1)?, BTreeMap::new());
        for (text, weight) in [
            (&source[head.get_match().start()..end], 1.0),
            (stem, 2.0),
            (name.as_str(), 3.0),
        ] {
            shared.extend(
                stems(text)
                    .into_iter()
                    .filter(|word| told.contains(word))
                    .map(|word| (word, weight)),
            );
        }
        let function = name.as_str().to_owned();
        let as_code = [format!("`{function}`"), format!("{function}(")];
        let is_named = function.trim_matches('_').contains('_') && report.contains(&function)
            || as_code.iter().any(|it| report.contains(it));
        (is_named || !shared.is_empty()).then(|| Candidate {
            project,
            file,
            function,
            line: source[..name.end()].lines().count(),
            shared,
            is_named,
        })
    };
    found.iter().zip(ends).filter_map(candidate).collect()
}

/// The words of prose and of names alike, without the endings that tell them apart.
fn stems(text: &str) -> BTreeSet<String> {
    let names: Vec<String> = NAME
        .find_iter(text)
        .map(|name| snake_case(name.as_str()))
        .collect();
    let stem = |word: &str| {
        let cut = ["ing", "ed", "es", "s", "e"]
            .iter()
            .find_map(|ending| word.strip_suffix(ending).filter(|rest| rest.len() > 2));
        let is_common = COMMON
            .split(' ')
            .any(|common| common == word || Some(common) == cut);
        (word.len() > 2 && !is_common).then(|| cut.unwrap_or(word).to_owned())
    };
    names
        .iter()
        .flat_map(|name| name.split('_'))
        .filter_map(stem)
        .collect()
}
