//! The frames in one of rich's panels, which Typer and structlog print too.

use std::sync::LazyLock;

use regex::Regex;

use super::{names, pattern};
use crate::crash::Frame;

/// Rich crops a line of source near this width, with no mark.
const CODE_WIDTH: usize = 80;
const LONGEST_HEADING: usize = 1000;

/// The spaces are lost where the heading is wrapped at them.
static HEADING: LazyLock<Regex> =
    LazyLock::new(|| pattern(r"^(?<path>.+):(?<line>\d+) ?in ?(?<function>\S+)$"));
static CODE: LazyLock<Regex> =
    LazyLock::new(|| pattern(r"^(?<mark>[❱>] +)?\d+(?: [\s│|]*(?<code>.*))?$"));
static LOCAL: LazyLock<Regex> = LazyLock::new(|| pattern(r"^(?<name> *\w+) =(?: (?<repr>.*))?$"));
static CUT_TEXT: LazyLock<Regex> = LazyLock::new(|| pattern(r#"['"]\+\d+.*$"#));
static CUT_ITEMS: LazyLock<Regex> = LazyLock::new(|| pattern(r"\.\.\. \+\d+"));

#[derive(Default)]
pub struct Panel {
    frames: Vec<Frame>,
    heading: String,
    is_in_locals: bool,
    local: Option<Local>,
}

struct Local {
    name: String,
    /// The column of its `=`, which all of a frame's locals share.
    column: usize,
    repr: String,
    is_cut: bool,
}

impl Panel {
    /// False for its last line.
    pub fn feed(&mut self, line: &str) -> bool {
        let Some(inner) = within_borders(line) else {
            return line.trim().is_empty();
        };
        let text = inner.trim();
        if text.starts_with(['╭', '┌', '+']) && text.contains(" locals ") {
            self.is_in_locals = true;
        } else if self.is_in_locals {
            match within_borders(text) {
                Some(text) => self.read_local(text.trim_end()),
                None => {
                    self.keep_local();
                    self.is_in_locals = false;
                }
            }
        } else if let Some(code) = CODE.captures(text).filter(|_| self.heading.is_empty()) {
            let may_be_cropped = !inner.ends_with("  ") || text.chars().count() >= CODE_WIDTH;
            if let (Some(frame), Some(_), false) =
                (self.frames.last_mut(), code.name("mark"), may_be_cropped)
            {
                frame.line_text = code.name("code").map(|code| code.as_str().to_owned());
            }
        } else if text.is_empty()
            || text.contains(" frames hidden ")
            || self.heading.len() > LONGEST_HEADING
        {
            self.heading.clear();
        } else {
            self.heading += text;
            if let Some(found) = HEADING.captures(&self.heading) {
                names::push_frame(
                    &mut self.frames,
                    names::frame(&found["path"], &found["line"], &found["function"]),
                );
                self.heading.clear();
            }
        }
        true
    }

    pub fn finish(self) -> Vec<Frame> {
        self.frames
    }

    fn read_local(&mut self, text: &str) {
        let starts = LOCAL.captures(text);
        let piece = match starts.filter(|found| {
            self.local
                .as_ref()
                .is_none_or(|it| it.column == found["name"].len())
        }) {
            Some(found) => {
                self.keep_local();
                let (name, column) = (found["name"].trim().to_owned(), found["name"].len());
                self.local = Some(Local {
                    name,
                    column,
                    repr: String::new(),
                    is_cut: false,
                });
                found.name("repr").map_or("", |repr| repr.as_str())
            }
            None => text.trim_start_matches([' ', '│', '|']),
        };
        let Some(local) = self.local.as_mut().filter(|local| !local.is_cut) else {
            return;
        };
        if local
            .repr
            .ends_with(|last: char| last == ',' || last.is_alphanumeric())
        {
            local.repr.push(' ');
        }
        // Wrapping drops the spaces at which it breaks a text, so only the start of that text is known.
        let whole = CUT_TEXT.replace(piece, "");
        local.is_cut = whole.len() < piece.len() || ends_within_quotes(piece);
        local.repr += &CUT_ITEMS.replace_all(&whole, "...");
        if local.is_cut {
            local.repr += "...";
        }
    }

    fn keep_local(&mut self) {
        if let (Some(local), Some(frame)) = (self.local.take(), self.frames.last_mut()) {
            names::set_local(frame, &local.name, &local.repr);
        }
    }
}

/// Writes what rich cut from a repr as an event would show it.
pub fn with_cuts_marked(repr: &str) -> String {
    CUT_ITEMS
        .replace_all(&CUT_TEXT.replace(repr, "..."), "...")
        .into_owned()
}

fn within_borders(line: &str) -> Option<&str> {
    line.trim()
        .strip_prefix(['│', '|'])?
        .strip_suffix(['│', '|'])
}

fn ends_within_quotes(text: &str) -> bool {
    let (mut quote, mut characters) = (None, text.chars());
    while let Some(character) = characters.next() {
        match character {
            '\\' => drop(characters.next()),
            '\'' | '"' if quote.is_none() => quote = Some(character),
            _ if quote == Some(character) => quote = None,
            _ => {}
        }
    }
    quote.is_some()
}
