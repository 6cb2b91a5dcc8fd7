//! A log that was exported as CSV, where each quote in a traceback is doubled.
//!
//! A paste may begin inside a cell, so this goes by the frames' own lines and not by the file's first.

use std::borrow::Cow;
use std::sync::LazyLock;

use regex::Regex;

use super::pattern;

static DOUBLED: LazyLock<Regex> = LazyLock::new(|| pattern(r#"File \\?""[^"]+"", line \d"#));

#[derive(Default)]
pub enum Cells {
    #[default]
    Outside,
    /// A cell of several lines.
    Inside,
    /// Each line of the log is a row.
    Rows { delimiter: u8, column: usize },
}

impl Cells {
    /// The log's own line, and whether its cell ends there.
    pub fn unquote<'a>(&mut self, line: &'a str) -> (Cow<'a, str>, bool) {
        if matches!(self, Self::Outside) && DOUBLED.is_match(line) {
            let row = [b',', b';', b'\t'].into_iter().find_map(|delimiter| {
                let column = cells(line, delimiter)
                    .iter()
                    .position(|cell| cell.contains("File ") && !cell.contains("\"\""))?;
                Some(Self::Rows { delimiter, column })
            });
            *self = row.unwrap_or(Self::Inside);
        }
        match *self {
            Self::Outside => (line.into(), false),
            Self::Rows { delimiter, column } => {
                let cell = cells(line, delimiter).into_iter().nth(column);
                (cell.map_or(line.into(), Cow::Owned), false)
            }
            Self::Inside => {
                let mut text = String::new();
                for (index, part) in line.split("\"\"").enumerate() {
                    text.extend((index > 0).then_some('"'));
                    if let Some((last, _)) = part.split_once('"') {
                        *self = Self::Outside;
                        return ((text + last).into(), true);
                    }
                    text += part;
                }
                (text.into(), false)
            }
        }
    }
}

fn cells(line: &str, delimiter: u8) -> Vec<String> {
    let mut reader = csv::ReaderBuilder::new()
        .has_headers(false)
        .delimiter(delimiter)
        .from_reader(line.as_bytes());
    let row = reader
        .records()
        .next()
        .and_then(Result::ok)
        .unwrap_or_default();
    row.iter().map(str::to_owned).collect()
}
