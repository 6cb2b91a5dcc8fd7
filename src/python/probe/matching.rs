//! Decides whether an exception in a run is the event's. Every claim of crashcase rests on this.

use std::sync::LazyLock;

use regex::Regex;

use super::Error;
use crate::crash::Crash;
use crate::privacy::WITHHELD;
use crate::python::observed::locate::Located;
use crate::python::observed::repr::{FILTERED, without_addresses};
use crate::python::observed::wording;

const LONGEST_CYCLE: usize = 8;

static TOKEN: LazyLock<Regex> = LazyLock::new(|| Regex::new(r#"[^\s'"(),\[\]{}<>]+"#).unwrap());
static ORIGIN: LazyLock<Regex> = LazyLock::new(|| Regex::new(r#"\b\w+://[^/\s'"]*"#).unwrap());
static TEMPORARY: LazyLock<Regex> = LazyLock::new(|| Regex::new(r#"(?:/[\w.@-]+)+/"#).unwrap());

/// `tmp_path` itself, which stands for a folder of any name.
static OWN_FOLDER: LazyLock<Regex> = LazyLock::new(|| {
    Regex::new(r"'/tmp/scratch/(?:pytest-of-[^/']+/[^/']+/[^/']+|tmp\w+)/?'").unwrap()
});
const ANY_FOLDER: &str = "tmp_path";

/// How SQLite, Postgres and MySQL word each kind of broken constraint.
const VIOLATIONS: &[&[&str]] = &[
    &["unique constraint", "duplicate entry", "duplicate key"],
    &[
        "not null constraint",
        "not-null constraint",
        "cannot be null",
    ],
    &["foreign key constraint"],
    &["check constraint"],
];

/// The crash that a test must show.
#[derive(Debug, Clone, Default)]
pub struct Target {
    pub type_name: String,
    pub message: String,
    /// The innermost repository line. A stack overflows at whichever line of its cycle, so that has several.
    pub sites: Vec<(String, u32)>,
    /// The part of that line that a traceback's carets mark.
    pub marked: Option<(usize, usize)>,
    /// With no such line, the innermost library function, as `module.name`.
    pub library: Option<String>,
    /// The modules that must not be what raises it, by their last names.
    pub stand_ins: Vec<String>,
}

impl Target {
    pub fn new(crash: &Crash, located: &Located) -> Self {
        let exception = &crash.exceptions[located.exception];
        let type_name = exception
            .type_name
            .rsplit('.')
            .next()
            .unwrap_or_default()
            .to_owned();
        let places = located
            .places
            .iter()
            .rev()
            .take(if type_name == "RecursionError" {
                LONGEST_CYCLE
            } else {
                1
            });
        let sites = places
            .filter_map(|place| Some((place.path.clone(), place.line?)))
            .collect();
        let innermost = exception.frames.last().filter(|_| located.is_in_libraries);
        let library = innermost.map(|it| {
            format!(
                "{}.{}",
                it.module.as_deref().unwrap_or_default(),
                it.function
            )
        });
        Self {
            type_name,
            message: exception.message.clone(),
            sites,
            marked: (located.places.last()).and_then(|place| exception.frames[place.index].marked),
            library,
            stand_ins: Vec::new(),
        }
    }

    /// The recorded and the actual word, wherever two messages of the same form differ.
    pub fn differing_words(&self, error: &Error) -> Vec<(String, String)> {
        let words = |message: &str| {
            TOKEN
                .find_iter(message)
                .map(|word| word.as_str().to_owned())
                .collect::<Vec<_>>()
        };
        let (recorded, actual) = (words(&self.message), words(error.message()));
        let is_same_form = recorded.len() == actual.len();
        recorded
            .into_iter()
            .zip(actual)
            .filter(|(recorded, actual)| is_same_form && recorded != actual)
            .take(3)
            .collect()
    }

    pub fn is_at_site(&self, error: &Error) -> bool {
        if let Some(library) = &self.library {
            return error.type_name == self.type_name
                && error.innermost == *library
                && error.frames.is_empty();
        }
        let innermost = error.frames.last();
        let rival = error
            .position
            .filter(|it| it.has_rivals)
            .and_then(|it| it.columns);
        let is_elsewhere = rival
            .zip(self.marked)
            .is_some_and(|(a, b)| a.1 <= b.0 || b.1 <= a.0);
        error.type_name == self.type_name
            && !is_elsewhere
            && innermost.is_some_and(|frame| {
                self.sites
                    .iter()
                    .any(|(file, line)| (file, *line) == (&frame.file, frame.line))
            })
    }

    pub fn is_from_stand_in(&self, error: &Error) -> bool {
        let module = error.innermost.rsplit('.').nth(1);
        self.stand_ins.iter().any(|name| Some(&**name) == module)
    }

    /// Whether the run tripped over a None that production did not have, such as a stand-in's answer.
    pub fn has_stray_none(&self, error: &Error) -> bool {
        error.message().contains("NoneType") && !self.message.contains("NoneType")
    }

    /// `made_up` holds the values in the test that may stand in the message where production had others.
    pub fn is_met_by(&self, error: &Error, made_up: &[String]) -> bool {
        let is_same = |actual: &String| is_same_message(&self.message, actual, made_up);
        self.is_at_site(error)
            && !self.is_from_stand_in(error)
            && (self.type_name == "RecursionError" || error.messages.iter().any(is_same))
    }

    /// Whether the database refused a write for what another caller may have done first.
    pub fn may_be_conflict(&self) -> bool {
        violation(&self.message).is_some_and(|kind| kind != 1)
    }

    pub fn is_dangling_key(&self) -> bool {
        violation(&self.message) == Some(2)
    }

    pub fn is_duplicate(&self) -> bool {
        violation(&self.message) == Some(0)
    }
}

fn violation(message: &str) -> Option<usize> {
    let first = message.lines().next().unwrap_or_default().to_lowercase();
    VIOLATIONS
        .iter()
        .position(|wordings| wordings.iter().any(|wording| first.contains(wording)))
}

fn is_same_message(recorded: &str, actual: &str, made_up: &[String]) -> bool {
    if let Some(kind) = violation(recorded) {
        return violation(actual) == Some(kind) && names_same_columns(recorded, actual);
    }
    if recorded.contains(WITHHELD) && fits_around_withheld(recorded, actual) {
        return true;
    }
    let [recorded, actual] = [recorded, actual]
        .map(|message| normalized(wording(message).as_deref().unwrap_or(message)));
    let is_cut = recorded.ends_with("...");
    // The SDK appends an exception's notes, a line each.
    let with_notes = recorded
        .match_indices('\n')
        .map(|(at, _)| &recorded[..at])
        .filter(|_| !actual.is_empty());
    [&*recorded]
        .into_iter()
        .chain(with_notes)
        .any(|recorded| has_same_words(recorded, &actual, is_cut, made_up))
}

/// A neutral crash's message has only its fixed words, and anything may stand between them.
fn fits_around_withheld(recorded: &str, actual: &str) -> bool {
    let fixed = recorded
        .split(WITHHELD)
        .map(|words| regex::escape(words.trim_matches(['\'', '"'])));
    Regex::new(&format!("(?s)^{}$", Vec::from_iter(fixed).join(".*")))
        .is_ok_and(|form| form.is_match(actual))
}

/// Without what differs from machine to machine: addresses, hosts, folders and SQL in a driver's dialect.
fn normalized(message: &str) -> String {
    let message = message.split("\n[SQL:").next().unwrap_or_default();
    // Django goes on to list the rows that protect another, and those are made up.
    let is_protected = message.contains("Cannot delete some instances");
    let message = message
        .split_once(", {<")
        .filter(|_| is_protected)
        .map_or(message, |(sentence, _)| sentence);
    let message = ORIGIN
        .replace_all(&without_addresses(message), "")
        .into_owned();
    if !message.starts_with("[Errno") {
        return message;
    }
    TEMPORARY
        .replace_all(
            &OWN_FOLDER.replace_all(&message, format!("'{ANY_FOLDER}'")),
            "",
        )
        .into_owned()
}

fn has_same_words(recorded: &str, actual: &str, is_cut: bool, made_up: &[String]) -> bool {
    let scrubbed = FILTERED.trim_matches(['[', ']']);
    let mut wanted: Vec<&str> = TOKEN
        .find_iter(recorded)
        .map(|token| token.as_str())
        .collect();
    let mut found: Vec<&str> = TOKEN
        .find_iter(actual)
        .map(|token| token.as_str())
        .collect();
    if is_cut {
        wanted.pop();
        found.truncate(wanted.len());
    }
    let is_made_up = |token: &str| {
        let token = token.trim_end_matches(['.', ':', '!', '?']);
        made_up
            .iter()
            .any(|value| token == value || (value.len() > 3 && token.contains(value.as_str())))
    };
    // How many rows there were beyond the first does not change the crash.
    let counts_rows = recorded.contains("returned more than one");
    let is_count = |token: &str| counts_rows && token.ends_with('!');
    let agrees = |(wanted, found): (&&str, &&str)| {
        wanted == found
            || *wanted == scrubbed
            || *found == ANY_FOLDER
            || is_made_up(found)
            || is_count(found)
    };
    wanted.len() == found.len() && wanted.iter().zip(&found).all(agrees)
}

/// SQLite lists `table.column`; other drivers name the constraint, the table or the column somewhere.
fn names_same_columns(recorded: &str, actual: &str) -> bool {
    let listed = |message: &str| {
        Some(
            message
                .lines()
                .next()?
                .split_once("constraint failed")?
                .1
                .trim_start_matches(':')
                .trim()
                .to_owned(),
        )
    };
    match (listed(recorded), listed(actual)) {
        (Some(recorded), Some(actual)) => recorded == actual,
        (None, Some(columns)) => {
            let recorded = recorded.split("\n[SQL:").next().unwrap_or_default();
            let last_names = columns
                .split(", ")
                .filter_map(|column| column.rsplit('.').next());
            let table = columns.split_once('.').map(|(table, _)| table);
            let lists_columns =
                recorded.contains("Key (") || recorded.to_lowercase().contains("column");
            last_names
                .into_iter()
                .all(|column| recorded.contains(column))
                || (!lists_columns && table.is_some_and(|table| recorded.contains(table)))
        }
        (Some(_), None) => names_same_columns(actual, recorded),
        (None, None) => {
            let quoted = |message: &str| {
                message
                    .lines()
                    .next()
                    .and_then(|line| line.rsplit('"').nth(1).map(str::to_owned))
            };
            quoted(recorded) == quoted(actual)
        }
    }
}

#[cfg(test)]
mod tests {
    use super::is_same_message;

    fn same(recorded: &str, actual: &str) -> bool {
        is_same_message(recorded, actual, &["example".to_owned()])
    }

    #[test]
    fn addresses_hosts_and_notes_may_differ() {
        assert!(same(
            "<Pen object at 0x7f01ab23cd40> is dry",
            "<Pen object at 0x7e99ab23cd00> is dry"
        ));
        assert!(same(
            "404 for url 'https://ink.test/v1/pens'",
            "404 for url 'http://example.invalid/v1/pens'"
        ));
        assert!(same("bad ink\nwhile filling pen 3", "bad ink"));
        assert!(same("a long mess...", "a long message that goes on"));
    }

    #[test]
    fn only_made_up_values_may_differ() {
        assert!(same("no pen named 'fountain'", "no pen named 'example'"));
        assert!(!same("no pen named 'fountain'", "no pen named 'quill'"));
        assert!(!same("'int' and 'str'", "'int' and 'NoneType'"));
        assert!(!same("expected 3", "expected 2"));
        assert!(!same("bad ink", ""));
        assert!(same("no pen named '…'", "no pen named 'old quill'"));
        assert!(!same("no pen named '…'", "no ink named 'quill'"));
        assert!(!same(
            "404 for url 'https://ink.test/v1/pens'",
            "404 for url 'https://ink.test/v1/inks'"
        ));
    }

    #[test]
    fn the_rows_that_protect_another_may_differ_but_not_their_key() {
        let protected = |key: &str, rows: &str| {
            format!("(\"Cannot delete some instances of model 'Pen': '{key}'.\", {{{rows}}})")
        };
        assert!(same(
            &protected("Cap.pen", "<Cap: 7>, <Cap: 8>"),
            &protected("Cap.pen", "<Cap: 101>")
        ));
        assert!(!same(
            &protected("Cap.pen", "<Cap: 7>"),
            &protected("Nib.pen", "<Cap: 7>")
        ));
    }

    #[test]
    fn drivers_may_word_one_violation_differently() {
        let sqlite = "UNIQUE constraint failed: pens.owner_id, pens.label";
        let postgres = "duplicate key value violates unique constraint \"uq_pen\"\nDETAIL:  Key (owner_id, label)=(1, a) already exists.";
        assert!(same(postgres, sqlite));
        assert!(same(
            "(1062, \"Duplicate entry '1-a' for key 'pens.uq_pen'\")",
            sqlite
        ));
        assert!(same(
            "null value in column \"label\" of relation \"pens\" violates not-null constraint",
            "NOT NULL constraint failed: pens.label"
        ));
        assert!(!same(postgres, "UNIQUE constraint failed: pens.serial"));
        assert!(!same(postgres, "NOT NULL constraint failed: pens.label"));
        assert!(!same(sqlite, "UNIQUE constraint failed: pens.id"));
    }
}
