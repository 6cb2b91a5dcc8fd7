//! Changes to what a plan borrows: other ids, another client or fixture, fewer stand-ins, other constants.

use super::parts::{Borrowed, Role, as_fixture, home_of, unread};
use crate::python::adapters::web::path::{path_of, segments};
use crate::python::budget;
use crate::python::observed::repr::parse;
use crate::python::plan::writer::{AFTER_ACT, Doc, Writer};
use crate::python::plan::{Edit, Node, Part, Plan, Repair};
use crate::python::probe::{Query, Report};
use crate::python::syntax::literal::{Literal, is_identifier, snake_case};
use regex::Regex;
use std::sync::LazyLock;

const SIGNED_IN: &[&str] = &["auth", "logged", "login", "user", "admin", "staff"];

static STANDS_IN: LazyLock<Regex> = LazyLock::new(|| {
    Regex::new(r"(?i)mock|patch|dummy|fake|stub|bypass|dependency_overrides").unwrap()
});

/// The act, done once before.
#[derive(Debug)]
pub(super) struct Repetition;

pub(super) fn path_with(plan: &Plan, changes: Vec<(usize, Node)>) -> Option<Edit> {
    let mut all = segments(plan.act().child("path")?);
    for (index, node) in changes {
        *all.get_mut(index)? = node;
    }
    Some(Edit::set(plan, Plan::ACT, path_of(all).keyword("path")))
}

pub(super) fn asking_for(plan: &Plan, fixture: &str) -> Option<Edit> {
    let is_asked = plan
        .parts::<Borrowed>()
        .iter()
        .any(|(.., it)| matches!(it.role, Role::Fixture) && it.binds.contains(fixture));
    (!is_asked).then(|| Edit::arrange(Borrowed::fixture(fixture).node()))
}

/// Those that the plan could ask for besides its own. The file's own are not at hand unless the plan has them.
pub(super) fn other_fixtures(plan: &Plan) -> Vec<&str> {
    let names = home_of(plan)
        .filter(|home| !home.is_test_case)
        .into_iter()
        .flat_map(|home| &home.fixtures);
    names
        .map(String::as_str)
        .filter(|name| is_identifier(name) && asking_for(plan, name).is_some())
        .collect()
}

/// Where a query sought one of the path's segments in vain: that field of a row that the test has, or could ask for.
pub(super) fn rows_for_path(plan: &Plan, report: &Report, query: &Query) -> Vec<Repair> {
    let (Some(path), Some(model)) = (plan.act().child("path"), query.models.first()) else {
        return Vec::new();
    };
    let (all, class) = (segments(path), model.rsplit('.').next().unwrap_or_default());
    let conditions = query
        .ways
        .iter()
        .take(1)
        .flatten()
        .filter(|it| it.table == 0 && it.operator.ends_with("eq"));
    let sought: Vec<(usize, &str, bool)> = conditions
        .filter(|condition| is_identifier(&condition.field) && !condition.is_negated)
        .filter_map(|condition| {
            let text = parse(condition.values.first()?).literal()?.text();
            let at = all
                .iter()
                .position(|segment| stands_for(segment).is_some_and(|own| own == text))?;
            Some((at, condition.field.as_str(), all[at].literal().is_some()))
        })
        .collect();
    let held = report
        .objects
        .iter()
        .filter(|it| it.is_nameable() && it.classes.iter().any(|name| name == class));
    let mut fixtures = other_fixtures(plan);
    fixtures.retain(|name| name.ends_with(&snake_case(class)) && !name.starts_with("make"));
    fixtures.sort_by_key(|name| {
        (
            name.contains("private") || name.contains("other"),
            name.len(),
        )
    });
    let owners = held
        .map(|it| (it.name.as_str(), None))
        .chain(fixtures.into_iter().map(|it| (it, asking_for(plan, it))));
    let repair = |(owner, asking): (&str, Option<Edit>)| {
        let fields = sought
            .iter()
            .map(|(at, field, _)| (*at, Borrowed::value(&format!("{owner}.{field}"), None)));
        Some(
            asking
                .into_iter()
                .chain([path_with(plan, fields.collect())?])
                .collect(),
        )
    };
    owners
        .take(if sought.iter().any(|it| it.2) {
            budget::FIXTURES
        } else {
            0
        })
        .filter_map(repair)
        .collect()
}

pub(super) fn stands_for(segment: &Node) -> Option<String> {
    match segment.part::<Borrowed>() {
        Some(Borrowed {
            role: Role::Value(text),
            ..
        }) => text.clone(),
        _ => segment.literal().map(Literal::text),
    }
}

pub(super) fn other_clients(plan: &Plan) -> Vec<Repair> {
    let mut clients = other_fixtures(plan);
    clients.retain(|name| {
        name.contains("client") && !name.contains("async") && plan.act().child("client").is_some()
    });
    clients.sort_by_key(|name| {
        SIGNED_IN
            .iter()
            .position(|word| name.contains(word))
            .unwrap_or(SIGNED_IN.len())
    });
    let swap = |name: &str| {
        let client = Edit::set(
            plan,
            Plan::ACT,
            Borrowed::value(name, None).keyword("client"),
        );
        asking_for(plan, name).into_iter().chain([client]).collect()
    };
    clients
        .into_iter()
        .take(budget::FIXTURES)
        .map(swap)
        .collect()
}

/// The test's stand-ins answer as all goes well, and production's did not.
pub(super) fn without_stand_ins(plan: &Plan) -> Option<Repair> {
    let pieces = plan.parts::<Borrowed>();
    let stands_in = |piece: &Borrowed| {
        let defined = pieces
            .iter()
            .find(|(.., it)| it.binds.contains(&as_fixture(&piece.excerpt.text)));
        STANDS_IN.is_match(&piece.excerpt.text)
            || defined.is_some_and(|(.., it)| STANDS_IN.is_match(&it.excerpt.text))
    };
    let mut gone: Vec<Vec<usize>> = Vec::new();
    loop {
        let is_stand_in = |at: &usize| {
            plan.root.children[*at]
                .part::<Borrowed>()
                .is_some_and(stands_in)
        };
        let free: Vec<Vec<usize>> = unread(plan, &gone)
            .into_iter()
            .filter(is_stand_in)
            .map(|at| vec![at])
            .collect();
        if free.is_empty() {
            return (!gone.is_empty()).then(|| gone.into_iter().map(Edit::Remove).collect());
        }
        gone.extend(free);
    }
}

/// Each constant of the borrowed pieces, with the edit that gives it another value.
pub(super) fn constants(plan: &Plan) -> Vec<(Option<&str>, &Literal, impl Fn(Node) -> Edit)> {
    let mut found = Vec::new();
    for (path, _, piece) in plan.parts::<Borrowed>() {
        for (index, constant) in piece.excerpt.constants.iter().enumerate() {
            let path = path.clone();
            let change = move |value| Edit::set(plan, &path, piece.changed_constant(index, value));
            found.push((constant.label.as_deref(), &constant.value, change));
        }
    }
    found
}

pub(super) fn repetition(plan: &Plan) -> Option<Repair> {
    let repeats =
        plan.is_borrowing() && !plan.has::<Repetition>() && !plan.entry.starts_with("GET ");
    repeats.then(|| vec![Edit::arrange(Node::of(Repetition, Vec::new()))])
}

impl Part for Repetition {
    fn write(&self, _: &Node, writer: &mut Writer) -> Option<Doc> {
        let root = writer.root;
        let act = writer.expression(&root.children[0]);
        writer.line(act);
        None
    }

    fn label(&self) -> String {
        "the same call made before".into()
    }

    fn rank(&self) -> u8 {
        AFTER_ACT - 1
    }
}
