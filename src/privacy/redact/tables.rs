//! Finds values that a column's name gives away: in CSV text, in rows beside their header, in SQL's parameters.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::LazyLock;

use regex::Regex;
use serde_json::Value;

use super::labelled::{judge, quoted};
use super::names::{self, Label, Scope};
use super::view::View;
use super::walk::{self, Place, Syntax};
use super::{Find, pattern};
use crate::crash::Crash;

static INSERT: LazyLock<Regex> =
    LazyLock::new(|| pattern(r"(?i-u:INSERT) [^(]*\(([^()]+)\) *(?i-u:VALUES)"));
static PLACEHOLDER: LazyLock<Regex> =
    LazyLock::new(|| pattern(r#"(?:([A-Za-z_0-9]+)["`]? ?(?:=|LIKE) ?)?(?:\?|%s|\$[0-9]+)"#));

const DELIMITERS: [char; 4] = [',', ';', '\t', '|'];
const HEADER_NAMES: [&str; 6] = [
    "header",
    "headers",
    "header_row",
    "fieldnames",
    "columns",
    "fields",
];
const MAX_COLUMNS: usize = 200;
/// The SDK keeps this many items of a list.
const CUT_LENGTH: usize = 10;

/// The crash's headers and SQL statements, by their number of columns. A row of that length is taken to be theirs.
#[derive(Default)]
pub struct Layouts(BTreeMap<usize, Vec<Option<Label>>>);

impl Layouts {
    pub fn of(crash: &mut Crash) -> Self {
        let mut layouts = Self::default();
        walk::texts(crash, &Self::default(), &mut |text, place| {
            if place.syntax != Syntax::Source {
                layouts.learn_from_text(&View::of(text).text);
            }
        });
        let frames = crash.exceptions.iter().flat_map(|raised| &raised.frames);
        frames
            .flat_map(|frame| &frame.locals)
            .for_each(|(name, value)| layouts.learn_from_lists(name, value));
        let body = crash.request.iter().map(|request| &request.body);
        let arguments = crash
            .task
            .iter()
            .flat_map(|task| [&task.args, &task.kwargs]);
        body.chain(arguments)
            .for_each(|value| layouts.learn_from_lists("", value));
        layouts
    }

    pub fn label(&self, length: usize, column: usize) -> Option<Label> {
        let longest = if length == CUT_LENGTH {
            MAX_COLUMNS
        } else {
            length
        };
        self.0
            .range(length..=longest)
            .find_map(|(_, labels)| labels[column])
            .map(Label::guessed)
    }

    fn learn_from_text(&mut self, text: &str) {
        for groups in INSERT.captures_iter(text) {
            self.learn(&Vec::from_iter(groups[1].split(',')));
        }
        if text.contains("WHERE ") || text.contains(" SET ") {
            let names = PLACEHOLDER
                .captures_iter(text)
                .map(|groups| groups.get(1).map_or("", |name| name.as_str()));
            self.learn(&Vec::from_iter(names));
        }
        if let Some((_, names)) = lines(text).take(5).find_map(|line| header(&text[line])) {
            self.learn(&names);
        }
    }

    /// A list is a header only by its name or as a table's first row. Other lists of names are often sorted sets.
    fn learn_from_lists(&mut self, name: &str, value: &Value) {
        match value {
            Value::Array(items) => {
                let is_header = HEADER_NAMES.iter().any(|header| name.ends_with(header));
                let header = if is_header { value } else { &value[0] };
                let cells = header.as_array().into_iter().flatten();
                let names = cells.map(|cell| {
                    Some(cell.as_str()?.trim_matches('\'')).filter(|name| is_name(name))
                });
                self.learn(&names.collect::<Option<Vec<_>>>().unwrap_or_default());
                items
                    .iter()
                    .for_each(|item| self.learn_from_lists("", item));
            }
            Value::Object(map) => map
                .iter()
                .for_each(|(name, item)| self.learn_from_lists(name, item)),
            _ => {}
        }
    }

    fn learn(&mut self, names: &[&str]) {
        if names.len() > MAX_COLUMNS {
            return;
        }
        // Any word could pass for a person's name, and the row is only guessed to be this header's.
        let labels: Vec<_> = labels(names)
            .map(|label| label.filter(|label| *label != Label::Person))
            .collect();
        if labels.iter().any(Option::is_some) {
            let known = self
                .0
                .entry(names.len())
                .or_insert_with(|| vec![None; names.len()]);
            known
                .iter_mut()
                .zip(labels)
                .for_each(|(known, label)| *known = known.or(label));
        }
    }
}

pub fn find(view: &View, place: Place, layouts: &Layouts) -> Vec<Find> {
    let mut finds = in_csv(&view.text);
    if !layouts.0.is_empty() && place.syntax != Syntax::Source {
        for (open, _) in view.text.match_indices(['(', '[']) {
            let row = row(view, open + 1);
            let cells = row.iter().enumerate().filter_map(|(column, cell)| {
                Some((cell.clone()?, layouts.label(row.len(), column)?))
            });
            finds.extend(cells.flat_map(|(cell, label)| judge(&view.text, cell, label)));
        }
    }
    finds
}

fn in_csv(text: &str) -> Vec<Find> {
    let mut lines = lines(text);
    // A title may stand above the header.
    let Some((delimiter, names)) = lines.by_ref().take(5).find_map(|line| header(&text[line]))
    else {
        return Vec::new();
    };
    let labels: Vec<_> = labels(&names).collect();
    let cells = lines.flat_map(|line| cells(text, line, delimiter).into_iter().zip(&labels));
    cells
        .filter_map(|(cell, label)| Some(judge(text, cell, (*label)?)))
        .flatten()
        .collect()
}

/// The column names that a line ends in, if one is telling. It may start with anything, such as `Error('utf-8', b'`.
fn header(line: &str) -> Option<(char, Vec<&str>)> {
    let line = line.rsplit('\'').next()?.trim_start_matches('\u{feff}');
    let delimiter = DELIMITERS
        .into_iter()
        .max_by_key(|delimiter| line.matches(*delimiter).count())?;
    let mut names: Vec<_> = line
        .split(delimiter)
        .take(MAX_COLUMNS)
        .map(|name| name.trim().trim_matches('"'))
        .collect();
    names[0] = names[0].rsplit('"').next()?;
    let is_header = names.iter().all(|name| name.is_empty() || is_name(name))
        && (names.len() > 1 || !line.contains(' '));
    (is_header && labels(&names).any(|label| label.is_some())).then_some((delimiter, names))
}

fn is_name(text: &str) -> bool {
    let allowed = |character: char| character.is_alphanumeric() || " _-./()#".contains(character);
    text.len() <= 40 && text.starts_with(char::is_alphabetic) && text.chars().all(allowed)
}

fn labels<'a>(names: &'a [&str]) -> impl Iterator<Item = Option<Label>> + 'a {
    names
        .iter()
        .map(|name| names::label(name, Scope::Ordinary).filter(|label| *label != Label::Harmless))
}

/// None where the text is a single line, which cannot be a table.
fn lines(text: &str) -> impl Iterator<Item = Range<usize>> {
    let ends = text.match_indices(['\r', '\n']).map(|(end, _)| end);
    let last_end = text.contains(['\r', '\n']).then_some(text.len());
    let lines = ends
        .chain(last_end)
        .scan(0, |start, end| Some(std::mem::replace(start, end + 1)..end));
    lines.filter(|line| !line.is_empty())
}

fn cells(text: &str, line: Range<usize>, delimiter: char) -> Vec<Range<usize>> {
    let mut in_quotes = false;
    let mut start = line.start;
    let splits = |character| {
        in_quotes ^= character == '"';
        character == delimiter && !in_quotes
    };
    let cell = |written: &str| {
        let opening = written.len() - written.trim_start_matches('"').len();
        // The last cell may run into the quote that closes the whole text.
        let content = written[opening..]
            .split('"')
            .next()
            .unwrap_or_default()
            .trim_end_matches(['\'', ')']);
        let span = start + opening..start + opening + content.len();
        start += written.len() + 1;
        span
    };
    text[line].split(splits).map(cell).collect()
}

/// The items of the flat tuple or list that starts here, with the content of those that are strings.
fn row(view: &View, mut position: usize) -> Vec<Option<Range<usize>>> {
    let text = view.text.as_bytes();
    let mut items = Vec::new();
    while items.len() < MAX_COLUMNS {
        position += text[position..]
            .iter()
            .take_while(|byte| **byte == b' ')
            .count();
        if matches!(text.get(position), Some(b')' | b']')) {
            return items;
        }
        let string = quoted(view, position);
        position = string.as_ref().map_or(position, |content| content.end);
        items.push(string);
        // Past the rest of the item, which may be a call such as `datetime.date(2024, 1, 31)`.
        let mut depth = 0;
        let ends_item = |byte: &u8| {
            depth +=
                i32::from(matches!(byte, b'(' | b'[')) - i32::from(matches!(byte, b')' | b']'));
            depth < 0 || (depth == 0 && *byte == b',')
        };
        let Some(length) = text[position..].iter().take(120).position(ends_item) else {
            break;
        };
        position += length + usize::from(text[position + length] == b',');
    }
    Vec::new()
}
