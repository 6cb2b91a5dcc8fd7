//! Reads one repr. Text that it does not understand becomes an opaque value, never an error.

use super::{FILTERED, Repr};
use crate::python::syntax::Brackets;
use crate::python::syntax::literal::{Literal, char_from_code};

const DEEPEST: usize = 24;
/// Python refuses to read a longer integer.
const MOST_DIGITS: usize = 4300;
const UNPRINTABLE: &[&str] = &[
    FILTERED,
    "<cyclic>",
    "<broken repr>",
    "<failed to serialize",
    "<recursion>",
];

pub fn parse(text: &str) -> Repr {
    if text.is_empty() || text == "..." || UNPRINTABLE.iter().any(|marker| text.starts_with(marker))
    {
        return Repr::Missing;
    }
    let mut parser = Parser { rest: text };
    match parser.value(0) {
        Some(seen) if parser.rest.is_empty() => seen,
        // Some classes list their fields after a colon.
        Some(call @ Repr::Call { .. }) if parser.rest.starts_with(":\n") => call,
        _ => Repr::Opaque(text.to_owned()),
    }
}

struct Parser<'a> {
    rest: &'a str,
}

impl<'a> Parser<'a> {
    fn eat(&mut self, token: &str) -> bool {
        self.rest
            .strip_prefix(token)
            .map(|rest| self.rest = rest)
            .is_some()
    }

    fn take_while(&mut self, wanted: impl Fn(char) -> bool) -> &'a str {
        let (taken, rest) = self
            .rest
            .split_at(self.rest.find(|c| !wanted(c)).unwrap_or(self.rest.len()));
        self.rest = rest;
        taken
    }

    fn next(&mut self) -> Option<char> {
        let c = self.rest.chars().next()?;
        self.rest = &self.rest[c.len_utf8()..];
        Some(c)
    }

    fn since(&self, start: &'a str) -> String {
        start[..start.len() - self.rest.len()].to_owned()
    }

    fn value(&mut self, depth: usize) -> Option<Repr> {
        if depth > DEEPEST {
            return None;
        }
        if self.eat(FILTERED) || self.eat("...") {
            return Some(Repr::Missing);
        }
        match self.rest.chars().next()? {
            '\'' | '"' => self.string(false),
            'b' if self.rest[1..].starts_with(['\'', '"']) => {
                self.next().and_then(|_| self.string(true))
            }
            '[' => Some(Repr::Sequence(
                Brackets::List,
                self.items("]", |parser| parser.value(depth + 1))?,
            )),
            '(' => Some(Repr::Sequence(
                Brackets::Tuple,
                self.items(")", |parser| parser.value(depth + 1))?,
            )),
            '{' => self.braces(depth),
            '<' => self.angles(),
            '-' | '0'..='9' => self.number(),
            _ => self.named(depth),
        }
    }

    /// The items up to `close`, or up to the end of a text that was cut.
    fn items<T>(
        &mut self,
        close: &str,
        mut item: impl FnMut(&mut Self) -> Option<T>,
    ) -> Option<Vec<T>> {
        self.next();
        let mut items = Vec::new();
        loop {
            self.take_while(char::is_whitespace);
            if self.eat(close) {
                return Some(items);
            }
            if self.rest == "..." || (self.rest.is_empty() && !items.is_empty()) {
                self.rest = "";
                return Some(items);
            }
            items.push(item(self)?);
            if !self.eat(",") && !self.rest.starts_with(close) && !matches!(self.rest, "" | "...") {
                return None;
            }
        }
    }

    fn braces(&mut self, depth: usize) -> Option<Repr> {
        let pairs = self.items("}", |parser| {
            let first = parser.value(depth + 1)?;
            if !parser.eat(":") {
                return Some((first, None));
            }
            parser.take_while(char::is_whitespace);
            Some((first, Some(parser.value(depth + 1)?)))
        })?;
        Some(if pairs.first().is_some_and(|(_, value)| value.is_none()) {
            Repr::Sequence(
                Brackets::Set,
                pairs.into_iter().map(|(item, _)| item).collect(),
            )
        } else {
            Repr::Mapping(
                pairs
                    .into_iter()
                    .filter_map(|(key, value)| Some((key, value?)))
                    .collect(),
            )
        })
    }

    fn angles(&mut self) -> Option<Repr> {
        let start = self.rest;
        let mut open = 0usize;
        while let Some(c) = self.next() {
            open = match c {
                '<' => open + 1,
                '>' => open - 1,
                _ => open,
            };
            if open == 0 {
                break;
            }
        }
        Some(Repr::Opaque(self.since(start)))
    }

    fn number(&mut self) -> Option<Repr> {
        let text = self.take_while(|c| c.is_ascii_alphanumeric() || matches!(c, '.' | '-' | '+'));
        let digits = text.strip_prefix('-').unwrap_or(text);
        if digits.bytes().all(|byte| byte.is_ascii_digit()) {
            let is_valid = !digits.is_empty()
                && digits.len() <= MOST_DIGITS
                && (text == "0" || !digits.starts_with('0'));
            return is_valid.then(|| Repr::Literal(Literal::Int(text.to_owned())));
        }
        text.parse()
            .ok()
            .map(|number| Repr::Literal(Literal::Float(number)))
    }

    fn named(&mut self, depth: usize) -> Option<Repr> {
        let start = self.rest;
        let name = self.take_while(|c| c.is_alphanumeric() || c == '_' || c == '.');
        let literal = match name {
            "" => return None,
            "None" => Literal::None,
            "True" => Literal::Bool(true),
            "False" => Literal::Bool(false),
            "nan" => Literal::Float(f64::NAN),
            "inf" => Literal::Float(f64::INFINITY),
            _ if self.rest.starts_with('(') => {
                let arguments = self.items(")", |parser| parser.argument(depth + 1))?;
                return Some(Repr::Call {
                    name: name.to_owned(),
                    arguments,
                    text: self.since(start),
                });
            }
            _ if self.rest.starts_with(['<', '[']) => return self.glued(start),
            _ => return Some(Repr::Name(name.to_owned())),
        };
        Some(Repr::Literal(literal))
    }

    /// `Pool<host=db>` or `List[int]`, up to the bracket that closes it.
    fn glued(&mut self, start: &'a str) -> Option<Repr> {
        let mut open = 0usize;
        loop {
            match self.next()? {
                '<' | '[' => open += 1,
                '>' | ']' if open == 1 => return Some(Repr::Opaque(self.since(start))),
                '>' | ']' => open -= 1,
                _ => {}
            }
        }
    }

    fn argument(&mut self, depth: usize) -> Option<(Option<String>, Repr)> {
        let start = self.rest;
        let name = self.take_while(|c| c.is_alphanumeric() || c == '_');
        if !name.is_empty() && self.eat("=") {
            return Some((Some(name.to_owned()), self.value(depth)?));
        }
        self.rest = start;
        Some((None, self.value(depth)?))
    }

    fn string(&mut self, is_bytes: bool) -> Option<Repr> {
        let mark = self.next()?;
        let mut text = String::new();
        let is_cut = loop {
            match self.next() {
                None => break true,
                Some(c) if c == mark => break false,
                Some('\\') => match self.escape() {
                    Some(c) => text.push(c),
                    None if self.rest.len() < 12 && self.rest.ends_with("...") => self.rest = "...",
                    None => return None,
                },
                Some(c) => text.push(c),
            }
        };
        if is_cut {
            text = text.strip_suffix("...")?.to_owned();
        }
        if text == FILTERED {
            return Some(Repr::Missing);
        }
        let is_damaged = is_cut || text.contains(FILTERED);
        let literal = match is_bytes {
            true => Literal::Bytes(
                text.chars()
                    .map(|c| u8::try_from(c).ok())
                    .collect::<Option<_>>()?,
            ),
            false => Literal::Str(text),
        };
        Some(if is_damaged {
            Repr::Damaged(literal)
        } else {
            Repr::Literal(literal)
        })
    }

    fn escape(&mut self) -> Option<char> {
        let width = match self.rest.chars().next()? {
            'x' => 2,
            'u' => 4,
            'U' => 8,
            c @ ('\\' | '\'' | '"') => return self.next().map(|_| c),
            'n' => return self.next().map(|_| '\n'),
            'r' => return self.next().map(|_| '\r'),
            't' => return self.next().map(|_| '\t'),
            _ => return None,
        };
        let c = char_from_code(u32::from_str_radix(self.rest.get(1..=width)?, 16).ok()?)?;
        self.rest = &self.rest[width + 1..];
        Some(c)
    }
}
