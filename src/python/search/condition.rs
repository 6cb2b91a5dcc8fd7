//! Words for a test's name, from the difference between its twins.

use crate::python::plan::{Kind, Node, Plan, Twin};
use crate::python::syntax::literal::{Literal, is_identifier, snake_case};

/// Such as `for_product_without_weight`. The plan must be neutral, since a key of its may be named.
pub fn condition(plan: &Plan) -> Option<String> {
    let nodes = plan.root.walk();
    let (path, node) = nodes
        .iter()
        .find(|(_, node)| !matches!(node.twin, Twin::Same))?;
    let owner = match &plan.root.at(&path[..1]).kind {
        Kind::Part(part) if path[0] > 0 => word(&part.subject()),
        _ => None,
    };
    let Some(label) = (2..=path.len())
        .rev()
        .find_map(|length| plan.root.at(&path[..length]).label())
    else {
        let lack = if matches!(node.twin, Twin::Added) {
            "without"
        } else {
            "with_one_more"
        };
        return Some(format!("{lack}_{}", owner?));
    };
    let oddity = oddity(node, &word(label)?);
    Some(owner.map_or(oddity.clone(), |owner| format!("for_{owner}_{oddity}")))
}

fn word(text: &str) -> Option<String> {
    let word = snake_case(&text.replace('-', "_"));
    is_identifier(&word).then(|| word.trim_matches('_').to_owned())
}

fn oddity(node: &Node, name: &str) -> String {
    let healthy = match &node.twin {
        Twin::Becomes(other) => other.literal(),
        _ => None,
    };
    let is_container = matches!(node.kind, Kind::List | Kind::Tuple | Kind::Set | Kind::Dict);
    let adjective = match (node.literal(), healthy) {
        _ if matches!(node.twin, Twin::Added) && node.label().is_none() => "empty",
        _ if matches!(node.twin, Twin::Added) || node.is_omitted() || node.is_none() => {
            return format!("without_{name}");
        }
        (Some(Literal::Bool(flag)), _) => return format!("with_{name}_{flag}"),
        (Some(Literal::Str(_)), Some(Literal::Int(_))) => return format!("with_{name}_as_text"),
        (Some(Literal::Str(text)), _) if text.is_empty() => "empty",
        (Some(Literal::Str(text)), _) if !text.is_ascii() => "non_ascii",
        (Some(Literal::Bytes(bytes)), _) if !bytes.is_ascii() => "non_ascii",
        (Some(Literal::Int(digits)), _) if digits == "0" => "zero",
        (Some(Literal::Int(digits)), _) if digits.starts_with('-') => "negative",
        (Some(Literal::Float(_)), _) => "fractional",
        _ if is_container && node.children.is_empty() => "empty",
        _ => "unusual",
    };
    format!("with_{adjective}_{name}")
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::python::plan::{Drive, Edit};
    use crate::python::syntax::Symbol;

    fn of(value: Node, healthy: Node) -> Option<String> {
        let act = Node::call(Symbol::new("desk", "lend"), vec![value.keyword("lateDays")]);
        let plan = Plan::new(0, String::new(), Drive::Nothing, act);
        assert_eq!(condition(&plan), None);
        condition(&plan.twinned(&[Edit::Replace(vec![0, 0], healthy)]))
    }

    #[test]
    fn the_name_says_what_is_odd_and_holds_no_value() {
        for (value, healthy, expected) in [
            (Literal::None.into(), Node::int(1), "without_late_days"),
            (Node::int(0), Node::int(1), "with_zero_late_days"),
            (Node::str("2"), Node::int(2), "with_late_days_as_text"),
            (Node::str("ë"), Node::str("e"), "with_non_ascii_late_days"),
            (Node::str("soon"), Node::str("1"), "with_unusual_late_days"),
        ] {
            assert_eq!(of(value, healthy).as_deref(), Some(expected));
        }
    }
}
