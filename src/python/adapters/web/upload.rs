//! Uploads and raw bodies, whose bytes only the frames' locals can have kept.

use crate::python::budget;
use crate::python::observed::repr::Repr;
use crate::python::plan::{Key, Kind, Node, ValueSpec};
use crate::python::scene::Scene;
use crate::python::syntax::literal::Literal;
use regex::Regex;
use std::sync::LazyLock;

static FILE_NAME: LazyLock<Regex> = LazyLock::new(|| {
    Regex::new(
        r"^(?:<FileStorage: '([^']+)'|<\w*UploadedFile: (.+) \(|UploadFile\(filename='([^']+)')",
    )
    .unwrap()
});

/// The bytes of an upload or a raw body, which only the frames' locals can have kept.
pub fn content(scene: &Scene) -> Node {
    let as_bytes = |seen: &Repr| match seen {
        Repr::Literal(Literal::Str(text)) if text.contains('\n') => {
            Some(Repr::Literal(Literal::Bytes(text.clone().into())))
        }
        Repr::Damaged(Literal::Str(text)) => {
            Some(Repr::Damaged(Literal::Bytes(text.clone().into())))
        }
        Repr::Literal(Literal::Bytes(_)) | Repr::Damaged(Literal::Bytes(_)) => Some(seen.clone()),
        _ => None,
    };
    let is_content = |name: &str| {
        !name.contains("header")
            && !name.contains("query")
            && !name.contains("path")
            && name != "source"
    };
    let mut seen: Vec<Repr> = scene
        .clues
        .own()
        .iter()
        .filter(|(name, _)| is_content(name))
        .filter_map(|(_, seen)| as_bytes(seen))
        .collect();
    seen.sort_by_key(|seen| match seen {
        Repr::Literal(literal) | Repr::Damaged(literal) => std::cmp::Reverse(literal.text().len()),
        _ => std::cmp::Reverse(0),
    });
    seen.extend(table(scene));
    let in_libraries = scene
        .clues
        .all()
        .iter()
        .filter(|(name, _)| matches!(&**name, "input" | "data" | "s" | "doc"));
    seen.extend(
        in_libraries
            .filter_map(|(_, seen)| {
                as_bytes(seen).or_else(|| Some(Repr::Literal(Literal::Bytes(seen.text()?.into()))))
            })
            .take(budget::RECORDED_VALUES),
    );
    seen.dedup();
    // A reader of lines shows only the one that it could not decode.
    let header = header_of_table(scene).filter(|_| scene.trace.type_name() == "UnicodeDecodeError");
    let line = seen.iter().find_map(|seen| match seen.literal() {
        Some(Literal::Bytes(line)) if std::str::from_utf8(line).is_err() => Some(line.clone()),
        _ => None,
    });
    if let Some((header, line)) = header.zip(line) {
        seen.insert(
            0,
            Repr::Literal(Literal::Bytes(
                [header.join(",").as_bytes(), b"\n", &line].concat(),
            )),
        );
    }
    scene.build(ValueSpec {
        seen,
        ..ValueSpec::new("content", 0).annotated(Some("bytes"))
    })
}

fn header_of_table(scene: &Scene) -> Option<Vec<String>> {
    let mut named = ["header", "headers", "fieldnames", "columns"]
        .iter()
        .flat_map(|name| scene.clues.named(name));
    named.find_map(|seen| {
        if let Repr::Sequence(_, names) = seen {
            names.iter().map(Repr::text).collect()
        } else {
            None
        }
    })
}

/// A CSV file of the one row that a frame was working on.
fn table(scene: &Scene) -> Vec<Repr> {
    let rows = scene
        .clues
        .own()
        .iter()
        .filter(|(name, _)| matches!(&**name, "row" | "record" | "line" | "rows[]" | "entry"));
    let cells = rows.filter_map(|(_, seen)| match seen {
        Repr::Mapping(entries) => Some(
            entries
                .iter()
                .filter_map(|(key, value)| Some((key.text()?, value.text())))
                .collect::<Vec<_>>(),
        ),
        _ => None,
    });
    let mut found = Vec::new();
    for mut cells in cells.take(1) {
        // A short row's missing cells are None, and are its last.
        let header = header_of_table(scene).unwrap_or_default();
        cells.sort_by_key(|(name, value)| {
            (
                value.is_none(),
                header.iter().position(|known| known == name),
            )
        });
        for separator in [",", ";"] {
            let quoted = |cell: &String| {
                if cell.contains([',', ';', '"', '\n']) {
                    format!("\"{}\"", cell.replace('"', "\"\""))
                } else {
                    cell.clone()
                }
            };
            let names: Vec<String> = cells.iter().map(|(name, _)| quoted(name)).collect();
            let values: Vec<String> = cells
                .iter()
                .filter_map(|(_, value)| value.as_ref().map(quoted))
                .collect();
            found.push(Repr::Literal(Literal::Bytes(
                format!("{}\n{}\n", names.join(separator), values.join(separator)).into(),
            )));
        }
    }
    found
}

/// `(name, content)`
pub fn upload(scene: &Scene) -> Node {
    let shown = scene.clues.all().iter().find_map(|(_, seen)| {
        FILE_NAME
            .captures(seen.identity()?)?
            .iter()
            .skip(1)
            .flatten()
            .next()
            .map(|name| name.as_str().to_owned())
    });
    let name = shown.or_else(|| {
        scene
            .clues
            .named("filename")
            .into_iter()
            .find_map(Repr::text)
    });
    let name = name.map_or_else(|| Node::str("example.csv").made_up(), Node::str);
    Node::new(
        Kind::Tuple,
        vec![
            name.required().keyed(Key::Positional("name".into())),
            content(scene)
                .required()
                .keyed(Key::Positional("content".into())),
        ],
    )
}
