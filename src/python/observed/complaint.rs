//! What a database said against a statement, whichever driver passed it on.

use std::borrow::Cow;
use std::sync::LazyLock;

use regex::Regex;

use super::repr::parse;
use crate::crash::{Crash, Exception};

const POSTGRES_DRIVERS: [&str; 4] = ["psycopg", "psycopg2", "asyncpg", "pg8000"];
/// For a crash with none of the driver's frames. No other database says these.
const POSTGRES_WORDS: [&str; 7] = [
    "value too long for type",
    "invalid input syntax for",
    "current transaction is aborted",
    "numeric field overflow",
    "violates unique constraint",
    "violates not-null constraint",
    "cannot contain NUL (0x00)",
];
const CONTENTION: [&str; 2] = ["canceling statement due to", "could not obtain lock"];
/// Trouble with the server itself, or with other callers.
const CIRCUMSTANCES: [&str; 12] = [
    "connect",
    "deadlock",
    "could not serialize",
    "timeout",
    "timed out",
    "server closed",
    "no space left",
    "read-only transaction",
    "permission denied",
    "authentication",
    "out of memory",
    "the database system is",
];

macro_rules! pattern {
    ($name:ident, $text:literal) => {
        static $name: LazyLock<Regex> = LazyLock::new(|| Regex::new($text).expect("valid"));
    };
}

// SQLAlchemy names the driver's class first, and for asyncpg two of them.
pattern!(
    WRAPPING,
    r"\((?:psycopg2?|asyncpg|pg8000|sqlite3|sqlalchemy\.dialects)[\w.]*\) (?:<class '[\w.]+'>: )?"
);
// pg8000 gives the fields of the server's reply, among them a line of the server's source.
pattern!(FIELD, r#"'([MD])': ('(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*")"#);
pattern!(QUOTED, r#""[^"]*"|'[^']*'"#);
pattern!(
    NO_COLUMN,
    r#"^column "?(?:(?<table>\w+)\.)?(?<column>\w+)"?(?: of relation "(?<of>\w+)")? does not exist"#
);
pattern!(
    NO_SUCH_COLUMN,
    r"(?:no such column: |Unknown column ')(?:(?<table>\w+)\.)?(?<column>\w+)"
);
pattern!(
    NO_COLUMN_NAMED,
    r"^table (?<table>\w+) has no column named (?<column>\w+)"
);
pattern!(
    NO_TABLE,
    r#"^relation "(?:\w+\.)?(\w+)" does not exist|^no such table: (\w+)|Table '\w+\.(\w+)' doesn't exist"#
);
pattern!(
    NULL,
    r#"^null value in column "(?<column>\w+)"(?: of relation "(?<table>\w+)")?"#
);
pattern!(KEY, r"Key \(([\w\x22, ]+)\)=\((.*)\) already exists");
pattern!(TOO_LONG, r"^value too long for type [a-z ]+\((\d+)\)");
pattern!(
    TOO_LARGE,
    r"\b(smallint|integer|bigint|int16|int32|int64) (?:out of )?range|out of range for type (\w+)"
);
pattern!(
    OVERFLOW,
    r"must round to an absolute value less than 10\^(\d+)"
);
pattern!(
    BAD_INPUT,
    r#"^(?:invalid input|date/time field value|malformed)[^"]*: "(.*)"$"#
);

#[derive(Debug, Clone, PartialEq)]
pub struct Complaint {
    /// Its first line, without the driver's additions.
    pub text: String,
    pub fault: Fault,
    pub is_from_postgres: bool,
}

#[derive(Debug, Clone, PartialEq)]
pub enum Fault {
    NoTable(String),
    NoColumn {
        table: Option<String>,
        column: String,
    },
    Null {
        table: Option<String>,
        column: String,
    },
    /// The columns and their values, where the message shows them.
    Duplicate(Vec<(String, String)>),
    ForeignKey,
    /// Another constraint that every database enforces.
    Constraint,
    /// The most characters that the column takes.
    TooLong(usize),
    /// The largest number that it takes.
    TooLarge(i64),
    BadInput(String),
    DivisionByZero,
    /// It waited too long for a lock or a result.
    Contention,
    Circumstance,
    Other,
}

impl Complaint {
    /// The last that a database raised on the way to the crash.
    pub fn of(crash: &Crash) -> Option<Self> {
        crash.exceptions.iter().rev().find_map(|exception| {
            let is_from_postgres = postgres_raised(exception);
            let name = exception.type_name.rsplit('.').next().unwrap_or_default();
            let is_standard = matches!(
                name,
                "IntegrityError" | "OperationalError" | "ProgrammingError" | "DataError"
            );
            (is_from_postgres || is_standard).then(|| Self {
                is_from_postgres,
                ..Self::read(&exception.message)
            })
        })
    }

    pub fn read(message: &str) -> Self {
        let whole = unwrapped(message);
        let text = whole.lines().next().unwrap_or_default().to_owned();
        Self {
            fault: fault(&text, &whole),
            text,
            is_from_postgres: false,
        }
    }

    /// Whether SQLite would take the same statement, or turn it down with another exception.
    pub fn needs_postgres(&self) -> bool {
        use Fault::{BadInput, DivisionByZero, Other, TooLarge, TooLong};
        self.is_from_postgres
            && matches!(
                self.fault,
                TooLong(_) | TooLarge(_) | BadInput(_) | DivisionByZero | Other
            )
    }
}

/// Whether production's database is Postgres, by the exception or by the queries before it.
pub fn shows_postgres(crash: &Crash) -> bool {
    let systems = crash
        .breadcrumbs
        .iter()
        .filter_map(|crumb| crumb.data.get("db.system")?.as_str());
    crash.exceptions.iter().any(postgres_raised)
        || systems.into_iter().any(|system| system == "postgresql")
}

/// Each words the same error as another class.
pub fn postgres_driver(crash: &Crash) -> Option<&'static str> {
    let modules = crash.exceptions.iter().flat_map(|it| {
        it.frames
            .iter()
            .map(|frame| &frame.module)
            .chain([&it.module])
    });
    let wrappings = crash
        .exceptions
        .iter()
        .filter_map(|exception| Some(WRAPPING.find(&exception.message)?.as_str()));
    let mut words = modules
        .flatten()
        .map(String::as_str)
        .chain(wrappings)
        .flat_map(|text| text.split(['.', '(']));
    words.find_map(|word| POSTGRES_DRIVERS.into_iter().find(|driver| *driver == word))
}

pub fn sqlite_raised(crash: &Crash) -> bool {
    let names_it = |exception: &Exception| {
        exception.module.as_deref() == Some("sqlite3") || exception.message.starts_with("(sqlite3.")
    };
    crash.exceptions.iter().any(names_it)
}

/// What Postgres says of a statement on any machine, if this is a message of that kind. The lines that follow quote the
/// statement and the rows, and differ between versions.
pub fn wording(message: &str) -> Option<String> {
    let has_details = ["\nDETAIL: ", "\nLINE 1: ", "\nCONTEXT: ", "\nHINT: "]
        .iter()
        .any(|it| message.contains(it));
    let whole = unwrapped(message);
    (has_details || whole != message).then(|| whole.lines().next().unwrap_or_default().to_owned())
}

fn postgres_raised(exception: &Exception) -> bool {
    let is_driver =
        |module: &str| POSTGRES_DRIVERS.contains(&module.split('.').next().unwrap_or_default());
    let wrapping = WRAPPING
        .find(&exception.message)
        .map_or("", |found| found.as_str());
    let innermost = exception.frames.last();
    exception
        .module
        .iter()
        .chain(innermost.and_then(|frame| frame.module.as_ref()))
        .any(|module| is_driver(module))
        || is_driver(&exception.type_name)
        || POSTGRES_DRIVERS
            .iter()
            .any(|driver| wrapping.contains(driver))
        || POSTGRES_WORDS.iter().any(|words| {
            exception
                .message
                .lines()
                .next()
                .is_some_and(|it| it.contains(words))
        })
}

fn unwrapped(message: &str) -> Cow<'_, str> {
    let message = WRAPPING
        .find(message)
        .map_or(message, |found| &message[found.end()..]);
    if !message.starts_with("{'S': ") {
        return message.into();
    }
    let fields = FIELD
        .captures_iter(message)
        .take(2)
        .filter_map(|field| parse(&field[2]).text());
    fields.collect::<Vec<_>>().join("\n").into()
}

fn fault(text: &str, whole: &str) -> Fault {
    let unquoted = QUOTED.replace_all(text, "").to_lowercase();
    let says = |words: &[&str]| words.iter().any(|words| unquoted.contains(words));
    let first = |found: regex::Captures| {
        found
            .iter()
            .skip(1)
            .flatten()
            .next()
            .map(|it| it.as_str().to_owned())
    };
    let table = |found: &regex::Captures| {
        found
            .name("table")
            .or(found.name("of"))
            .map(|it| it.as_str().to_owned())
    };
    let number = |pattern: &Regex| pattern.captures(whole).and_then(first)?.parse::<u32>().ok();

    if let Some(found) = [&NO_COLUMN, &NO_SUCH_COLUMN, &NO_COLUMN_NAMED]
        .iter()
        .find_map(|it| it.captures(text))
    {
        Fault::NoColumn {
            table: table(&found),
            column: found["column"].to_owned(),
        }
    } else if let Some(name) = NO_TABLE.captures(text).and_then(first) {
        Fault::NoTable(name)
    } else if let Some(found) = NULL.captures(text) {
        Fault::Null {
            table: table(&found),
            column: found["column"].to_owned(),
        }
    } else if says(&["unique constraint", "duplicate entry", "duplicate key"]) {
        Fault::Duplicate(
            KEY.captures(whole)
                .map(|found| key(&found[1], &found[2]))
                .unwrap_or_default(),
        )
    } else if says(&["foreign key constraint"]) {
        Fault::ForeignKey
    } else if says(&["check constraint", "not null constraint"]) {
        Fault::Constraint
    } else if let Some(most) = number(&TOO_LONG) {
        Fault::TooLong(most as usize)
    } else if let Some(digits) = number(&OVERFLOW) {
        Fault::TooLarge(10_i64.pow(digits.min(18)) - 1)
    } else if let Some(kind) = TOO_LARGE.captures(text).and_then(first) {
        Fault::TooLarge(match &*kind {
            "smallint" | "int16" => i16::MAX.into(),
            "bigint" | "int64" => i64::MAX,
            _ => i32::MAX.into(),
        })
    } else if let Some(value) = BAD_INPUT.captures(text).and_then(first) {
        Fault::BadInput(value)
    } else if says(&["division by zero"]) {
        Fault::DivisionByZero
    } else if says(&CONTENTION) {
        Fault::Contention
    } else if says(&CIRCUMSTANCES) {
        Fault::Circumstance
    } else {
        Fault::Other
    }
}

/// Nothing where a value holds the separator, so that the values cannot be told apart.
fn key(columns: &str, values: &str) -> Vec<(String, String)> {
    let columns: Vec<&str> = columns
        .split(", ")
        .map(|column| column.trim_matches('"'))
        .collect();
    let values: Vec<&str> = if columns.len() == 1 {
        vec![values]
    } else {
        values.split(", ").collect()
    };
    let pairs = columns
        .iter()
        .zip(&values)
        .map(|(column, value)| (column.to_string(), value.to_string()));
    pairs.filter(|_| columns.len() == values.len()).collect()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn raised(module: &str, message: &str) -> Complaint {
        let exception = Exception {
            type_name: "DataError".into(),
            module: Some(module.into()),
            message: message.into(),
            ..Exception::default()
        };
        Complaint::of(&Crash {
            exceptions: vec![exception],
            ..Crash::default()
        })
        .unwrap()
    }

    #[test]
    fn every_driver_s_wording_gives_the_same_complaint() {
        let text = "value too long for type character varying(8)";
        let wordings = [
            ("psycopg2.errors", format!("{text}\n")),
            (
                "sqlalchemy.exc",
                format!("(psycopg.errors.StringDataRightTruncation) {text}\n[SQL: INSERT]"),
            ),
            (
                "sqlalchemy.exc",
                format!(
                    "(sqlalchemy.dialects.postgresql.asyncpg.Error) <class 'asyncpg.exceptions.Error'>: {text}"
                ),
            ),
            (
                "pg8000.dbapi",
                format!(
                    "{{'S': 'ERROR', 'C': '22001', 'M': '{text}', 'F': 'varchar.c', 'L': '638'}}"
                ),
            ),
        ];
        for (module, message) in wordings {
            let complaint = raised(module, &message);
            assert_eq!(
                (&*complaint.text, &complaint.fault),
                (text, &Fault::TooLong(8)),
                "{message}"
            );
            assert!(complaint.needs_postgres());
        }
    }

    #[test]
    fn what_every_database_refuses_or_none_does_needs_no_postgres() {
        let duplicate = "duplicate key value violates unique constraint \"k\"\nDETAIL:  Key (a, b)=(1, x) already exists.";
        let pairs =
            [("a", "1"), ("b", "x")].map(|(column, value)| (column.to_owned(), value.to_owned()));
        let faults = [
            (duplicate, Fault::Duplicate(pairs.into())),
            (
                "column pens.ink does not exist",
                Fault::NoColumn {
                    table: Some("pens".into()),
                    column: "ink".into(),
                },
            ),
            (
                "relation \"pens\" does not exist",
                Fault::NoTable("pens".into()),
            ),
            ("canceling statement due to lock timeout", Fault::Contention),
            (
                "server closed the connection unexpectedly",
                Fault::Circumstance,
            ),
        ];
        for (message, fault) in faults {
            let complaint = raised("psycopg.errors", message);
            assert_eq!(complaint.fault, fault);
            assert!(!complaint.needs_postgres());
        }
        assert!(!raised("sqlite3", "datatype mismatch").needs_postgres());
    }

    #[test]
    fn a_quoted_value_says_nothing_of_the_fault() {
        let complaint = raised(
            "psycopg.errors",
            "invalid input syntax for type integer: \"deadlock\"\nLINE 1: x",
        );
        assert_eq!(complaint.fault, Fault::BadInput("deadlock".into()));
    }

    proptest! {
        #![proptest_config(crate::support::seeded::config(256))]

        #[test]
        fn any_message_is_read(start in "(\\{'S': 'M': '|\\(psycopg\\) |column |value too long for type a\\()?", rest in "\\PC{0,40}") {
            let message = start + &rest;
            prop_assert!(!Complaint::read(&message).text.contains('\n'));
        }
    }
}
