//! Edits that may take a crash away: the guilty value, made ordinary.

use crate::python::adapters::pass::{Pass, Passes, Propose, Ranked, Situation};
use crate::python::budget;
use crate::python::observed::repr::Repr;
use crate::python::plan::{Certainty, Edit, Kind, Node, Path, Plan, Repair};
use crate::python::probe::matching::Target;
use crate::python::render::as_repr;
use crate::python::scene::Scene;
use crate::python::syntax::Symbol;
use crate::python::syntax::literal::Literal;
use crate::python::values::fillers;

/// For any code, whatever its libraries.
pub struct Cures;

impl Passes for Cures {
    const PASSES: &[Pass<Self>] = &[
        Pass {
            name: "ordinary-value",
            obstacle: "The crash may come from one odd value.",
            propose: Propose::Cure(Self::ordinary_value),
        },
        Pass {
            name: "supply-entry",
            obstacle: "The crash may come from an entry that a dict lacks.",
            propose: Propose::Cure(Self::supply_entry),
        },
    ];
}

impl Cures {
    fn ordinary_value(&self, at: &Situation) -> Vec<Ranked> {
        let Situation {
            scene,
            target,
            plan,
            vocabulary,
            ..
        } = *at;
        let at_site = near_crash(scene);
        let (mut ranked, mut seen_labels): (Vec<(usize, Repair)>, Vec<&str>) = Default::default();
        for (path, node) in plan
            .root
            .walk()
            .into_iter()
            .filter(|(path, _)| path != Plan::ACT)
        {
            let is_leaf = node.is_scalar()
                || matches!(
                    node.kind,
                    Kind::List | Kind::Dict | Kind::Tuple | Kind::Set | Kind::Omitted
                );
            let rank = node.label().and_then(|label| vocabulary.rank(label));
            if !is_leaf || (node.is_omitted() && rank.is_none()) {
                continue;
            }
            let is_in_path = path[0] == 0
                && plan.act().children.get(path[1]).and_then(Node::label) == Some("path");
            let is_address = matches!(plan.act().kind, Kind::Part(_))
                && (is_in_path
                    || (path.len() == 2
                        && matches!(node.label(), Some("path" | "headers" | "passed"))));
            if is_address || (node.is_spare && rank.is_none() && node.certainty == Certainty::Known)
            {
                continue;
            }
            let value = as_repr(node);
            let is_accused = match value.literal() {
                Some(Literal::None) => target.message.contains("None"),
                Some(literal) => {
                    let text = literal.text();
                    (text.len() > 1 && target.message.contains(&text))
                        || target
                            .message
                            .contains(&format!("'{}'", literal.type_name()))
                }
                None if node.is_scalar() => names_type_of(target, &value),
                None => node.children.is_empty() && !node.is_omitted(),
            };
            let is_accused = is_accused
                || node
                    .label()
                    .is_some_and(|label| target.message.contains(&format!("argument '{label}'")));
            let distance =
                rank.map_or(12, |rank| (rank / 2).min(11)) + if node.is_guess() { 5 } else { 3 };
            let cost = distance.saturating_sub(
                4 * usize::from(is_accused) + 3 * usize::from(at_site.contains(&&value)),
            );
            let cost =
                cost + if node.children.is_empty() || node.is_scalar() {
                    0
                } else {
                    4
                } + 3 * usize::from(node.is_omitted());
            // The items of a long list must not crowd out all else.
            let namesakes = seen_labels
                .iter()
                .filter(|label| Some(**label) == node.label())
                .count();
            seen_labels.extend(node.label());
            let cost = cost + if is_accused { 0 } else { 2 * namesakes };
            ranked.extend(
                ordinary(at, &path, node)
                    .into_iter()
                    .enumerate()
                    .map(|(place, edit)| (cost + 2 * place, vec![edit])),
            );
        }
        ranked
    }

    fn supply_entry(&self, at: &Situation) -> Vec<Ranked> {
        let Situation {
            scene,
            plan,
            vocabulary,
            ..
        } = *at;
        let (at_site, mut ranked) = (near_crash(scene), Vec::new());
        for (path, dict) in plan
            .root
            .walk()
            .into_iter()
            .filter(|(_, node)| matches!(node.kind, Kind::Dict))
        {
            let is_at_hand = at_site.contains(&&as_repr(dict))
                || dict
                    .label()
                    .and_then(|label| vocabulary.rank(label))
                    .is_some_and(|rank| rank < budget::NEAREST_NAMES);
            let distance = if is_at_hand { 0 } else { 4 };
            ranked.extend(
                lacking_entries(at, dict).into_iter().map(|(cost, entry)| {
                    (cost + distance, vec![Edit::Insert(path.clone(), entry)])
                }),
            );
        }
        ranked
    }
}

/// What an operation wanted where it met None.
fn expected_type(message: &str) -> Option<&'static str> {
    let is_operation = [
        "operand",
        "between instances",
        "concatenate",
        "a real number",
        "to Decimal",
        "timedelta",
    ]
    .iter()
    .any(|words| message.contains(words));
    let others = [
        ("'str'", "str"),
        ("concatenate str", "str"),
        ("datetime.datetime", "datetime"),
        ("datetime.date", "date"),
    ];
    let other = others
        .into_iter()
        .find(|(shown, _)| message.contains(shown))
        .map(|(_, kind)| kind);
    (is_operation && message.contains("NoneType")).then(|| other.unwrap_or("int"))
}

/// The values that the innermost frames held.
fn near_crash<'a>(scene: &Scene<'a>) -> Vec<&'a Repr> {
    scene
        .trace
        .frames
        .iter()
        .rev()
        .take(budget::INNERMOST_FRAMES)
        .flat_map(|frame| &frame.locals)
        .flat_map(|(_, seen)| seen.flatten())
        .collect()
}

/// Entries that the crashing line reads, and that this dict does not have.
fn lacking_entries(at: &Situation, dict: &Node) -> Vec<(usize, Node)> {
    let Situation {
        target, vocabulary, ..
    } = *at;
    let message = target.message.trim_matches('\'');
    let names: Vec<&String> = match &*target.type_name {
        "KeyError" | "AttributeError" if !message.contains(' ') => vocabulary
            .names
            .iter()
            .filter(|name| *name == message)
            .collect(),
        _ if message.contains("NoneType") && !dict.children.is_empty() => {
            let resembles = |name: &String| {
                dict.children
                    .iter()
                    .filter_map(Node::label)
                    .any(|label| crate::python::observed::clues::name_likeness(label, name) > 0)
            };
            vocabulary
                .names
                .iter()
                .take(budget::NEAREST_NAMES)
                .filter(|name| resembles(name))
                .collect()
        }
        _ => Vec::new(),
    };
    let lacking = names.into_iter().filter(|name| dict.child(name).is_none());
    let values = [
        Node::int(1),
        Node::new(Kind::Dict, Vec::new()),
        Node::str("example"),
    ];
    lacking
        .flat_map(|name| {
            values
                .iter()
                .enumerate()
                .map(move |(place, value)| (1 + 2 * place, value.clone().made_up().entry(name)))
        })
        .collect()
}

fn ordinary(at: &Situation, path: &Path, node: &Node) -> Vec<Edit> {
    let Situation {
        scene,
        target,
        vocabulary,
        ..
    } = *at;
    let (name, spec) = (node.label().unwrap_or_default(), node.spec.as_deref());
    let typed = fillers(name, spec.and_then(|spec| spec.annotation.as_deref()), None);
    let decimal =
        |text: String| Node::call(Symbol::new("decimal", "Decimal"), vec![Node::str(text)]);
    let mut values: Vec<Node> = match node.literal() {
        Some(Literal::Bool(flag)) => vec![Literal::Bool(!flag).into()],
        Some(Literal::Float(number)) => {
            [Node::int(*number as i64 + 1), decimal(number.to_string())]
                .map(|other| other.derived_from(node))
                .into()
        }
        Some(Literal::Int(_)) => [1, 2, 200]
            .map(Node::int)
            .into_iter()
            .filter(|other| other.literal() != node.literal())
            .take(budget::ORDINARY_VALUES)
            .collect(),
        Some(Literal::Bytes(bytes)) if !bytes.is_ascii() => {
            let ascii = bytes
                .iter()
                .map(|&byte| if byte < 128 { byte } else { b'e' });
            vec![Node::from(Literal::Bytes(ascii.collect())).derived_from(node)]
        }
        Some(Literal::Str(text)) => ordinary_texts(at, node, text),
        Some(Literal::None) => scene
            .clues
            .named(name)
            .into_iter()
            .filter(|seen| seen.literal() != Some(&Literal::None))
            .take(1)
            .map(|seen| {
                scene.build(crate::python::plan::ValueSpec::new(name, 0).showing(seen.clone()))
            })
            .collect(),
        None if node.is_scalar() && names_type_of(target, &as_repr(node)) => {
            vec![Node::int(1)]
        }
        _ if matches!(node.kind, Kind::Name(_)) => scene.other_members(node),
        _ if matches!(node.kind, Kind::List | Kind::Tuple | Kind::Set)
            && node.children.is_empty() =>
        {
            let constant = vocabulary
                .constants
                .iter()
                .find(|constant| constant.as_str().is_some())
                .map(|constant| Node::from(constant.clone()).of_repository());
            let record = matches!(node.kind, Kind::List).then(|| Node::new(Kind::Dict, Vec::new()));
            [Node::int(1)]
                .into_iter()
                .chain(record)
                .chain(constant)
                .map(|item| Node::new(node.kind.clone(), vec![item]))
                .collect()
        }
        _ => Vec::new(),
    };
    if node.is_none() {
        values.extend(
            expected_type(&target.message)
                .and_then(|kind| fillers(name, Some(kind), None).into_iter().next()),
        );
    }
    if node.is_scalar() || node.is_omitted() {
        values.extend(
            typed
                .into_iter()
                .filter(|value| !value.is_none())
                .take(if node.is_none() { 3 } else { 1 }),
        );
    }
    let own = node.fingerprint();
    let mut edits: Vec<Edit> = values
        .into_iter()
        .filter(|value| value.fingerprint() != own)
        .map(|value| Edit::Replace(path.clone(), value.made_up()))
        .collect();
    if !node.is_required && !node.is_omitted() {
        edits.insert(edits.len().min(1), Edit::Remove(path.clone()));
    }
    edits
}

fn ordinary_texts(at: &Situation, node: &Node, text: &str) -> Vec<Node> {
    let Situation {
        scene,
        target,
        vocabulary,
        ..
    } = *at;
    let mut found: Vec<Node> = text
        .parse::<i64>()
        .ok()
        .map(Node::int)
        .into_iter()
        .collect();
    if ["invalid literal for int", "could not convert string"]
        .iter()
        .any(|words| target.message.contains(words))
    {
        found.push(Node::str(text.replace(char::is_alphabetic, "1")));
    }
    found.extend((!text.is_ascii()).then(|| Node::str(text.replace(|c: char| !c.is_ascii(), "1"))));
    found.extend(
        crate::python::values::shaped_texts(scene.trace)
            .get(1)
            .map(|text| Node::str(text).made_up()),
    );
    let constants = vocabulary
        .constants
        .iter()
        .filter_map(Literal::as_str)
        .filter(|constant| !constant.is_empty());
    let looks = |text: &str| {
        text.chars()
            .map(|c| (c.is_uppercase(), c.is_alphabetic()))
            .collect::<Vec<_>>()
    };
    let mut alike: Vec<&str> = constants
        .filter(|constant| vocabulary.is_listed(constant) || looks(constant) == looks(text))
        .collect();
    alike.sort_by_key(|constant| constant.len().abs_diff(text.len()));
    found.extend(
        alike
            .into_iter()
            .take(budget::ORDINARY_VALUES)
            .map(|constant| Node::str(constant).of_repository()),
    );
    let is_separator = |it: &&str| it.len() == 1 && !it.contains(char::is_alphanumeric);
    let separators = vocabulary
        .constants
        .iter()
        .filter_map(Literal::as_str)
        .filter(is_separator);
    found.extend(
        separators
            .filter(|it| !text.contains(it) && target.type_name == "IndexError")
            .take(budget::ORDINARY_VALUES)
            .map(|it| Node::str([text; 2].join(it))),
    );
    // One piece more or fewer.
    if let Some(at) = text
        .rfind(|c: char| c.is_ascii_punctuation())
        .filter(|at| *at > 0 && text.len() < 60)
    {
        found.extend([format!("{text}{}", &text[at..]), text[..at].to_owned()].map(Node::str));
    }
    // The same words in another order, which many patterns expect.
    found.extend(
        text.split_once(' ')
            .filter(|_| text.len() < 60)
            .map(|(first, rest)| Node::str(format!("{rest} {first}"))),
    );
    found
        .into_iter()
        .map(|other| other.derived_from(node))
        .collect()
}

fn names_type_of(target: &Target, value: &Repr) -> bool {
    let mut words = target.message.split(|c: char| !c.is_alphanumeric());
    !value.type_name().is_empty() && words.any(|word| word == value.type_name())
}
