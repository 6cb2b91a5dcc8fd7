//! Python's scalar values, and the only code that writes them into a test.
//!
//! Whatever text comes in, what comes out is one literal on one line.

use std::fmt::{self, Write};

/// Rust strings cannot hold lone surrogates, so the last 2,048 private-use characters stand for them.
const SURROGATE_OFFSET: u32 = 0x10F800 - 0xD800;

#[derive(Debug, Clone, PartialEq)]
pub enum Literal {
    None,
    Bool(bool),
    /// Decimal digits with an optional minus sign, since Python's integers have no limit.
    Int(String),
    Float(f64),
    Str(String),
    Bytes(Vec<u8>),
}

impl Literal {
    pub fn int(number: impl Into<i128>) -> Self {
        Self::Int(number.into().to_string())
    }

    pub fn str(text: impl Into<String>) -> Self {
        Self::Str(text.into())
    }

    pub fn as_str(&self) -> Option<&str> {
        match self {
            Self::Str(text) => Some(text),
            _ => None,
        }
    }

    pub fn as_int(&self) -> Option<i64> {
        match self {
            Self::Int(digits) => digits.parse().ok(),
            _ => None,
        }
    }

    /// What `str()` gives, with bytes read as text.
    pub fn text(&self) -> String {
        match self {
            Self::Str(text) => text.clone(),
            Self::Bytes(bytes) => String::from_utf8_lossy(bytes).into_owned(),
            other => other.to_string(),
        }
    }

    pub fn type_name(&self) -> &'static str {
        match self {
            Self::None => "NoneType",
            Self::Bool(_) => "bool",
            Self::Int(_) => "int",
            Self::Float(_) => "float",
            Self::Str(_) => "str",
            Self::Bytes(_) => "bytes",
        }
    }
}

pub fn char_from_code(code: u32) -> Option<char> {
    char::from_u32(if (0xD800..0xE000).contains(&code) {
        code + SURROGATE_OFFSET
    } else {
        code
    })
}

impl fmt::Display for Literal {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::None => out.write_str("None"),
            Self::Bool(value) => out.write_str(if *value { "True" } else { "False" }),
            Self::Int(digits) => out.write_str(digits),
            Self::Float(value) if value.is_nan() => out.write_str("float(\"nan\")"),
            Self::Float(value) if value.is_infinite() => write!(out, "float(\"{value}\")"),
            Self::Float(value) => write!(out, "{value:?}"),
            Self::Str(text) => quote(out, text.chars(), false),
            Self::Bytes(bytes) => {
                out.write_char('b')?;
                quote(out, bytes.iter().map(|&byte| char::from(byte)), true)
            }
        }
    }
}

fn quote(
    out: &mut impl Write,
    text: impl Iterator<Item = char> + Clone,
    is_bytes: bool,
) -> fmt::Result {
    let count = |mark| text.clone().filter(|&c| c == mark).count();
    let mark = if count('"') > count('\'') { '\'' } else { '"' };
    out.write_char(mark)?;
    for c in text {
        match (c, u32::from(c)) {
            ('\\', _) => out.write_str("\\\\")?,
            ('\n', _) => out.write_str("\\n")?,
            ('\r', _) => out.write_str("\\r")?,
            ('\t', _) => out.write_str("\\t")?,
            _ if c == mark => write!(out, "\\{c}")?,
            (' '..='~', _) => out.write_char(c)?,
            _ if !is_bytes && is_plainly_visible(c) => out.write_char(c)?,
            (_, code @ ..=0xFF) => write!(out, "\\x{code:02x}")?,
            (_, code @ ..=0xFFFF) => write!(out, "\\u{code:04x}")?,
            (_, code @ 0x10F800..) => write!(out, "\\u{:04x}", code - SURROGATE_OFFSET)?,
            (_, code) => write!(out, "\\U{code:08x}")?,
        }
    }
    out.write_char(mark)
}

/// One column wide and left to right, so that a reviewer sees what Python reads.
fn is_plainly_visible(c: char) -> bool {
    matches!(c, '€' | '£')
        || (c.is_alphabetic() && matches!(c, '\u{C0}'..='\u{24F}' | '\u{386}'..='\u{481}'))
}

const KEYWORDS: &[&str] = &[
    "False",
    "None",
    "True",
    "and",
    "as",
    "assert",
    "async",
    "await",
    "break",
    "class",
    "continue",
    "def",
    "del",
    "elif",
    "else",
    "except",
    "finally",
    "for",
    "from",
    "global",
    "if",
    "import",
    "in",
    "is",
    "lambda",
    "nonlocal",
    "not",
    "or",
    "pass",
    "raise",
    "return",
    "try",
    "while",
    "with",
    "yield",
    "__debug__",
];

pub fn is_identifier(name: &str) -> bool {
    let is_letter = |c: char| {
        c.is_ascii_alphabetic() || c == '_' || (c.is_alphabetic() && is_plainly_visible(c))
    };
    name.starts_with(is_letter)
        && name.chars().all(|c| is_letter(c) || c.is_ascii_digit())
        && !KEYWORDS.contains(&name)
}

pub fn is_dotted_name(name: &str) -> bool {
    name.split('.').all(is_identifier)
}

/// Lower-case ASCII words joined by `_`; empty if the text has none.
pub fn snake_case(text: &str) -> String {
    let mut words = String::new();
    let chars: Vec<char> = text.chars().collect();
    for (index, &c) in chars.iter().enumerate() {
        let before = index.checked_sub(1).map(|index| chars[index]);
        let starts_word = c.is_ascii_uppercase()
            && before.is_some_and(|before| {
                before.is_ascii_lowercase()
                    || (before.is_ascii_uppercase()
                        && chars.get(index + 1).is_some_and(char::is_ascii_lowercase))
            });
        if (starts_word || !c.is_ascii_alphanumeric()) && !words.is_empty() && !words.ends_with('_')
        {
            words.push('_');
        }
        if c.is_ascii_alphanumeric() {
            words.push(c.to_ascii_lowercase());
        }
    }
    words.trim_end_matches('_').to_owned()
}
