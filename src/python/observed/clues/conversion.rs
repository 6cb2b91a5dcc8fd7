//! Reads parsing backwards: from a date or a model that a frame holds to the text or JSON that it was made of.

use std::fmt::Write;

use chrono::NaiveDate;

use crate::python::observed::repr::{Repr, parse};
use crate::python::syntax::literal::Literal;
use crate::python::syntax::{Brackets, Expr, Statement};

const UTC: &[&str] = &[
    "datetime.timezone.utc",
    "TzInfo(UTC)",
    "TzInfo(0)",
    "tzutc()",
];

/// The text that `statement` parsed into `value`, where it parses the variable of this name.
pub fn text_before(statement: &Statement, name: &str, value: &Repr) -> Option<Repr> {
    let text = statement.expressions().into_iter().find_map(|expression| {
        let Expr::Call(callee, arguments) = expression else {
            return None;
        };
        arguments
            .first()
            .filter(|(_, argument)| argument.as_name() == Some(name))?;
        match callee.last_name()? {
            "fromisoformat" | "isoparse" | "parse" | "parse_date" | "parse_datetime" => {
                written(value, None)
            }
            "strptime" => written(value, Some(arguments.get(1)?.1.as_str()?)),
            "UUID" => shown(value, "UUID")?.first()?.1.text(),
            _ => None,
        }
    });
    text.map(|text| Repr::Literal(Literal::str(text)))
}

/// The JSON that a dataclass or a pydantic model may have been read from.
pub fn as_document(value: &Repr) -> Option<Repr> {
    let text = |text: String| Repr::Literal(Literal::str(text));
    let entry = |(key, inner): (&str, &Repr)| Some((text(key.to_owned()), as_document(inner)?));
    match value {
        Repr::Sequence(_, items) => Some(Repr::Sequence(
            Brackets::List,
            items.iter().map(as_document).collect::<Option<_>>()?,
        )),
        Repr::Call { arguments, .. } if matches!(value.type_name(), "Decimal" | "UUID") => {
            arguments.first()?.1.text().map(text)
        }
        Repr::Call { .. } if matches!(value.type_name(), "date" | "datetime") => {
            written(value, None).map(text)
        }
        Repr::Call { arguments, .. } if arguments.iter().any(|(name, _)| name.is_none()) => None,
        Repr::Call { .. } | Repr::Mapping(_) => Some(Repr::Mapping(
            value.members().into_iter().filter_map(entry).collect(),
        )),
        // Stripe's objects show their JSON.
        Repr::Opaque(shown) if let Some((_, json)) = shown.split_once("> JSON: ") => {
            serde_json::from_str(json)
                .ok()
                .map(|json| Repr::from_data(&json))
        }
        // An enum's member shows its value.
        Repr::Opaque(member) => Some(parse(member.strip_suffix('>')?.split_once(": ")?.1))
            .filter(|it| it.literal().is_some()),
        Repr::Name(_) => None,
        plain => Some(plain.clone()),
    }
}

fn shown<'a>(value: &'a Repr, class: &str) -> Option<&'a [(Option<String>, Repr)]> {
    match value {
        Repr::Call { arguments, .. } if value.type_name() == class => Some(arguments),
        _ => None,
    }
}

/// A date, or a moment that is naive or in UTC. With no format, as in ISO 8601.
fn written(value: &Repr, format: Option<&str>) -> Option<String> {
    let parts = shown(value, "date").or_else(|| shown(value, "datetime"))?;
    let mut numbers = parts
        .iter()
        .filter_map(|(_, part)| u32::try_from(part.literal()?.as_int()?).ok());
    let mut next = || numbers.next().unwrap_or(0);
    let day = NaiveDate::from_ymd_opt(next().try_into().ok()?, next(), next())?;
    let moment = day
        .and_hms_micro_opt(next(), next(), next(), next())?
        .and_utc();
    let iso = match value.get("tzinfo") {
        None if value.type_name() == "date" => "%F",
        None => "%FT%T%.f",
        Some(Repr::Name(zone) | Repr::Call { text: zone, .. }) if UTC.contains(&&**zone) => {
            "%FT%T%.f%:z"
        }
        Some(_) => return None,
    };
    let mut text = String::new();
    // Unlike `to_string`, this does not panic on a format that only Python knows.
    write!(
        text,
        "{}",
        moment.format(&format.unwrap_or(iso).replace("%f", "%6f"))
    )
    .ok()?;
    Some(text)
}
