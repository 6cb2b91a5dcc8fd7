//! Reads a signing key from where the application keeps it, so that a test signs alike wherever it runs.

use crate::python::plan::writer::Writer;
use crate::python::probe::KeySource;
use crate::python::syntax::literal::{Literal, is_dotted_name};

/// The probe ran beside untrusted code, and the name is written as code.
pub fn is_nameable(key: &KeySource) -> bool {
    key.symbol.as_ref().is_none_or(|symbol| {
        is_dotted_name(&symbol.module) && is_dotted_name(&symbol.name.replace("()", ""))
    })
}

pub fn read(key: &KeySource, writer: &mut Writer) -> String {
    let place = match (&key.symbol, &key.config) {
        (Some(symbol), _) => writer.name(symbol),
        (None, Some(name)) => {
            let app = match writer.root.children[0].child("client") {
                Some(client) => format!("{}.application", writer.expression(client).flat()),
                None => writer.once("app", |writer| writer.named("flask", "current_app")),
            };
            format!("{app}.config[{}]", Literal::str(name))
        }
        (None, None) => {
            let name = Literal::str(key.variable.clone().unwrap_or_default());
            format!("{}.environ[{name}]", writer.module("os"))
        }
    };
    place
        + if key.wrapped {
            ".get_secret_value()"
        } else {
            ""
        }
}
