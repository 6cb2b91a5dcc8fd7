//! Finds every value of a plan as a text, and puts another in its place: literals, keys, dates and file names.

use std::rc::Rc;

use crate::privacy::neutral::Role;
use crate::python::plan::{Key, Kind, Node, Plan, Twin};
use crate::python::syntax::literal::Literal;

/// Gets a text, its role, and whether the engine claims it as its own. Gives what is to stand there.
pub type Change<'a> = dyn FnMut(&str, &Role, bool) -> String + 'a;

pub fn changed(plan: &Plan, change: &mut Change) -> Plan {
    let mut plan = plan.clone();
    visit(&mut plan.root, &Role::default(), change);
    plan
}

/// Whether anything in it was changed.
fn visit(node: &mut Node, outer: &Role, change: &mut Change) -> bool {
    let role = Role {
        label: node.label().map_or(outer.label.clone(), str::to_owned),
        is_guilty: outer.is_guilty || matches!(node.twin, Twin::Becomes(_) | Twin::Dropped),
        ..outer.clone()
    };
    let as_key = Role {
        is_key: true,
        is_guilty: role.is_guilty,
        ..outer.clone()
    };
    if let Key::Entry(key) = &mut node.key {
        visit(Rc::make_mut(key), &as_key, change);
    }
    if let Twin::Becomes(other) = &mut node.twin {
        let healthy = Role {
            is_guilty: false,
            ..role.clone()
        };
        visit(Rc::make_mut(other), &healthy, change);
    }
    let (is_own, is_scalar) = (!node.is_from_event(), node.is_scalar());
    let (mut is_changed, mut done) = (false, 0);
    match &mut node.kind {
        Kind::Literal(literal) => {
            let other = in_literal(literal, &role, &mut |text, role| change(text, role, is_own));
            is_changed = other.to_string() != literal.to_string();
            *literal = other;
        }
        Kind::Part(part) => {
            if let Some(other) = part.reworded(&mut |text| change(text, &as_key, true)) {
                *part = other;
            }
        }
        Kind::Call(symbol) if symbol.module == "datetime" => {
            let mut change = |text: &str| change(text, &role, is_own);
            (is_changed, done) = in_moment(&symbol.name, &mut node.children, &mut change);
        }
        _ => {}
    }
    // A call may take any keyword, and then those are production's keys.
    let takes_keywords = !is_scalar && matches!(node.kind, Kind::Call(_) | Kind::Method(_));
    for child in &mut node.children[done..] {
        is_changed |= visit(child, &role, change) && is_scalar;
        if let (true, Key::Keyword(name) | Key::Assigned(name)) = (takes_keywords, &mut child.key) {
            *name = change(name, &as_key, true);
        }
    }
    if is_changed && !is_own {
        node.mark_as_stand_in();
    }
    is_changed
}

fn in_literal(
    literal: &Literal,
    role: &Role,
    change: &mut dyn FnMut(&str, &Role) -> String,
) -> Literal {
    let mut number = |text: &str| {
        let role = Role {
            is_number: true,
            ..role.clone()
        };
        let unsigned = text.trim_start_matches('-');
        let digits = unsigned.split('e').next().unwrap_or(unsigned);
        text.replacen(digits, &change(digits, &role), 1)
    };
    match literal {
        Literal::Int(digits) => {
            let other = number(digits);
            let is_whole = other
                .trim_start_matches('-')
                .bytes()
                .all(|it| it.is_ascii_digit());
            Literal::Int(if is_whole { other } else { "1".to_owned() })
        }
        Literal::Float(value) if value.is_finite() => {
            Literal::Float(number(&literal.to_string()).parse().unwrap_or(1.0))
        }
        Literal::Str(text) => Literal::Str(change(text, role)),
        Literal::Bytes(bytes) => Literal::Bytes(in_bytes(bytes, &mut |text| change(text, role))),
        other => other.clone(),
    }
}

/// Read as UTF-16 or UTF-8 where they are that, and else a character to the byte.
fn in_bytes(bytes: &[u8], change: &mut dyn FnMut(&str) -> String) -> Vec<u8> {
    let zeros_from = |start| {
        bytes
            .iter()
            .skip(start)
            .step_by(2)
            .filter(|byte| **byte == 0)
            .count()
    };
    let (is_little, is_big) = (
        bytes.starts_with(b"\xff\xfe") || 4 * zeros_from(1) > bytes.len(),
        bytes.starts_with(b"\xfe\xff") || 4 * zeros_from(0) > bytes.len(),
    );
    let read = if is_little {
        u16::from_le_bytes
    } else {
        u16::from_be_bytes
    };
    let write = if is_little {
        u16::to_le_bytes
    } else {
        u16::to_be_bytes
    };
    let (pairs, rest) = bytes.as_chunks();
    let wide = String::from_utf16(&Vec::from_iter(pairs.iter().copied().map(read)));
    match (wide, str::from_utf8(bytes)) {
        (Ok(text), _) if is_little != is_big => change(&text)
            .encode_utf16()
            .flat_map(write)
            .chain(rest.iter().copied())
            .collect(),
        (_, Ok(text)) => change(text).into_bytes(),
        _ => {
            let text = String::from_iter(bytes.iter().copied().map(char::from));
            change(&text)
                .chars()
                .map(|it| u8::try_from(it).unwrap_or(b'x'))
                .collect()
        }
    }
}

/// A date and a time go by their ISO forms, and so change as their spellings elsewhere do. Gives whether they changed,
/// and how many of the arguments they are.
fn in_moment(
    class: &str,
    arguments: &mut [Node],
    change: &mut dyn FnMut(&str) -> String,
) -> (bool, usize) {
    let (has_date, most) = match class {
        "datetime" => (true, 6),
        "date" => (true, 3),
        "time" => (false, 3),
        _ => return (false, 0),
    };
    let positional = arguments
        .iter()
        .take_while(|it| !matches!(it.key, Key::Keyword(_)));
    let numbers: Vec<i64> = positional
        .map_while(|it| it.literal()?.as_int())
        .take(most)
        .collect();
    if has_date && numbers.len() < 3 {
        return (false, 0);
    }
    let mut others = Vec::new();
    for (index, group) in numbers.chunks(3).enumerate() {
        let [first, second, third] = [0, 1, 2].map(|at| group.get(at).copied().unwrap_or(0));
        let other = change(&match has_date && index == 0 {
            true => format!("{first:04}-{second:02}-{third:02}"),
            false => format!("{first:02}:{second:02}:{third:02}"),
        });
        let parts = other
            .split(['-', ':'])
            .map(|part| part.parse().unwrap_or(1));
        others.extend(parts.chain([1; 3]).take(group.len()));
    }
    for (argument, other) in arguments.iter_mut().zip(&others) {
        argument.kind = Kind::Literal(Literal::int(*other));
    }
    (others != numbers, numbers.len())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::finding::Origin;
    use crate::python::plan::Drive;
    use crate::python::render::inline;
    use crate::python::syntax::Symbol;

    #[test]
    fn every_place_of_a_plan_is_a_text_that_can_be_changed() {
        let moment = [1987, 3, 14, 8, 45].map(Node::int).into();
        let wide = "\u{feff}Kerr"
            .encode_utf16()
            .flat_map(u16::to_le_bytes)
            .collect();
        let arguments = vec![
            Node::new(Kind::Dict, vec![Node::int(-4211).entry("Kerr")]),
            Node::call(Symbol::new("datetime", "datetime"), moment),
            Literal::Bytes(wide).into(),
            Node::from(Literal::Float(4211.0)).keyword("Kerr"),
        ];
        let plan = Plan::new(
            0,
            String::new(),
            Drive::Nothing,
            Node::call(Symbol::new("inn", "book"), arguments),
        );

        let plan = changed(&plan, &mut |text, _, _| {
            let swaps = [
                ("Kerr", "A"),
                ("4211", "20"),
                ("1987-03-14", "2024-01-15"),
                ("08:45", "09:00"),
            ];
            swaps
                .iter()
                .fold(text.to_owned(), |text, (old, new)| text.replace(old, new))
        });

        assert_eq!(
            inline(plan.act()),
            r#"book({"A": -20}, datetime(2024, 1, 15, 9, 0), b"\xff\xfeA\x00", A=20.0)"#
        );
        assert_eq!(plan.act().children[1].origin(), Origin::StandIn);
    }
}
