//! Ranks the repository's tests by how much their words have in common with the event. Nothing runs for this.

use std::collections::BTreeMap;
use std::rc::Rc;

use regex::bytes::{RegexSet, RegexSetBuilder};

use super::example::{Example, TestFile};
use super::route::Route;
use crate::python::budget;
use crate::python::scene::Scene;
use crate::python::syntax::literal::snake_case;
use crate::python::syntax::outline::outline;
use crate::python::syntax::{Scope, decode};

/// How much a word counts in the test's surroundings, against one in the test itself.
const AROUND: f64 = 0.4;
/// A test of this many lines counts half: it is slower, and leaves more to cut away.
const LONG_TEST: f64 = 150.0;

/// Patterns, each with its weight.
#[derive(Default)]
struct Terms(BTreeMap<String, f64>);

impl Terms {
    fn add(&mut self, pattern: String, weight: f64) {
        if self.0.len() < budget::TERMS {
            let known = self.0.entry(pattern).or_default();
            *known = known.max(weight);
        }
    }

    /// A name in any of its spellings, and each of its words.
    fn add_name(&mut self, name: &str, weight: f64) {
        let name = snake_case(name);
        let words: Vec<&str> = name
            .split('_')
            .filter(|word| (1..30).contains(&word.len()))
            .take(budget::WORDS_OF_A_NAME)
            .collect();
        if name.len() > 2 && !words.is_empty() {
            self.add(words.join("[-_]?"), weight);
        }
        for word in words.iter().filter(|word| word.len() > 3) {
            self.add(word.trim_end_matches('s').to_owned(), weight / 3.0);
        }
    }

    fn of(scene: &Scene, route: Option<&Route>) -> Self {
        let mut terms = Self::default();
        if let Some(route) = route {
            terms.add(route.pattern(), 8.0);
            terms.add(format!(r"\.{}\(", route.method.to_lowercase()), 1.5);
            terms.add(
                r"client\b|\.fetch\(|self\.(?:app\.)?(?:get|post)\(".into(),
                2.0,
            );
            route
                .names
                .iter()
                .for_each(|name| terms.add_name(name, 6.0));
            route
                .fixed_segments()
                .for_each(|segment| terms.add_name(segment, 2.0));
            scene
                .observed
                .request
                .as_ref()
                .iter()
                .flat_map(|request| request.keys())
                .take(budget::TERMS_OF_A_KIND)
                .for_each(|key| terms.add_name(&key, 1.5));
        }
        scene
            .observed
            .task
            .iter()
            .flat_map(|task| task.name.rsplit('.').next())
            .for_each(|it| terms.add_name(it, 6.0));
        for frame in scene
            .trace
            .frames
            .iter()
            .rev()
            .take(budget::TERMS_OF_A_KIND)
        {
            frame
                .scopes
                .iter()
                .map(Scope::name)
                .for_each(|name| terms.add_name(name, 3.0));
            frame
                .module
                .name
                .rsplit('.')
                .take(budget::PARTS_OF_A_MODULE)
                .for_each(|name| terms.add_name(name, 1.5));
        }
        terms
    }
}

struct Ranking {
    patterns: RegexSet,
    weights: Vec<f64>,
}

impl Ranking {
    /// The score of each text. A term that few of them hold counts the more.
    fn scores<'t>(&self, texts: impl Iterator<Item = &'t [u8]>) -> Vec<f64> {
        let found: Vec<Vec<usize>> = texts
            .map(|text| self.patterns.matches(text).into_iter().collect())
            .collect();
        let mut holders = vec![0.0; self.weights.len()];
        found
            .iter()
            .flatten()
            .for_each(|&term| holders[term] += 1.0);
        let worth =
            |term: &usize| self.weights[*term] * (1.0 + found.len() as f64 / holders[*term]).ln();
        found
            .iter()
            .map(|terms| terms.iter().map(worth).sum())
            .collect()
    }
}

fn best_first<T>(mut scored: Vec<(f64, T)>) -> impl Iterator<Item = T> {
    scored.sort_by(|a, b| b.0.total_cmp(&a.0));
    scored
        .into_iter()
        .filter(|(score, _)| *score > 0.0)
        .map(|(_, item)| item)
}

pub fn nearest(scene: &Scene, route: Option<&Route>) -> Vec<Example> {
    let (snapshot, Terms(terms)) = (&scene.code.snapshot, Terms::of(scene, route));
    let Ok(patterns) = RegexSetBuilder::new(terms.keys())
        .case_insensitive(true)
        .unicode(false)
        .build()
    else {
        return Vec::new();
    };
    let ranking = Ranking {
        patterns,
        weights: terms.into_values().collect(),
    };
    let files: Vec<(&str, &[u8])> = scene
        .test_files
        .iter()
        .filter_map(|path| Some((path.as_str(), snapshot.read(path)?)))
        .collect();
    let by_text = ranking.scores(files.iter().map(|(_, text)| *text));
    let by_path = ranking.scores(files.iter().map(|(path, _)| path.as_bytes()));
    let scored = by_text
        .iter()
        .zip(&by_path)
        .zip(&files)
        .map(|((text, path), file)| (text + path, (file, *path)));

    let mut examples: Vec<(Example, f64)> = Vec::new();
    for ((path, text), by_path) in best_first(scored.collect()).take(budget::TEST_FILES) {
        let package = std::path::Path::new(path).with_file_name("__init__.py");
        let is_in_package = package
            .to_str()
            .is_some_and(|package| snapshot.files.contains_key(package));
        let file = Rc::new(TestFile {
            path: (*path).to_owned(),
            items: outline(&decode(text)),
            is_in_package,
        });
        examples.extend(
            file.examples()
                .into_iter()
                .map(|example| (example, by_path)),
        );
    }
    let classes: Vec<String> = examples
        .iter()
        .map(|(example, _)| surroundings(example))
        .collect();
    let by_class = ranking.scores(classes.iter().map(String::as_bytes));
    let by_test = ranking.scores(examples.iter().map(|(example, _)| example.text.as_bytes()));
    let scored = examples.into_iter().zip(by_test).zip(by_class).map(
        |(((example, by_path), own), by_class)| {
            let length = example.text.lines().count() as f64;
            (
                (own + AROUND * (by_class + by_path)) / (1.0 + length / LONG_TEST),
                example,
            )
        },
    );
    let mut taken: BTreeMap<String, usize> = BTreeMap::new();
    let has_room = |example: &Example| {
        *taken
            .entry(example.file.path.clone())
            .and_modify(|count| *count += 1)
            .or_insert(1)
            <= budget::TESTS_PER_FILE
    };
    best_first(scored.collect())
        .filter(has_room)
        .take(budget::TESTS)
        .collect()
}

/// The class's name, and its methods that are no tests.
fn surroundings(example: &Example) -> String {
    let Some(class) = &example.class else {
        return String::new();
    };
    let others = class.body.iter().filter(|item| {
        !item
            .excerpt
            .binds
            .iter()
            .any(|name| name.starts_with("test"))
    });
    others.fold(class.name.clone(), |text, item| {
        text + "\n" + &item.excerpt.text
    })
}
