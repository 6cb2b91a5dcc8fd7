//! What stands in the repository. Whoever can read a pull request there can read that already.

use std::cell::RefCell;
use std::collections::{HashMap, HashSet};

use bytes::Bytes;
use memchr::memmem::Finder;

use super::words::words_of;
use crate::crash::{Crash, Frame};

/// Code, templates and settings. Data files are left out: a dump of customers makes no name public.
const ENDINGS: [&str; 9] = [
    ".py", ".pyi", ".html", ".jinja", ".j2", ".toml", ".cfg", ".ini", ".sql",
];
const LARGEST_FILE: usize = 1 << 20;

#[derive(Default)]
pub struct Source {
    files: Vec<Bytes>,
    /// In lower case: the words of the files that the crash went through, and of the libraries' lines.
    near: HashSet<String>,
    found: RefCell<HashMap<String, bool>>,
}

impl Source {
    pub fn new<'a>(crash: &Crash, files: impl IntoIterator<Item = (&'a str, &'a Bytes)>) -> Self {
        let frames = || crash.exceptions.iter().flat_map(|it| &it.frames);
        let names: HashSet<&str> = frames()
            .filter(|frame| !is_library(frame))
            .map(|frame| file_name(&frame.path))
            .collect();
        let mut source = Self::default();
        for (path, content) in files {
            if !ENDINGS.iter().any(|ending| path.ends_with(ending)) || content.len() > LARGEST_FILE
            {
                continue;
            }
            if names.contains(file_name(path)) {
                source.add_near(path);
                source.add_near(&String::from_utf8_lossy(content));
            }
            source.files.push(content.clone());
        }
        for frame in frames().filter(|frame| is_library(frame)) {
            let lines = frame.lines_before.iter().chain(&frame.line_text);
            for text in lines.chain(&frame.lines_after).chain(&frame.module) {
                source.add_near(text);
            }
        }
        let types = crash.exceptions.iter().map(|it| &it.type_name);
        for name in types.chain(crash.packages.keys()) {
            source.add_near(name);
        }
        source
    }

    fn add_near(&mut self, text: &str) {
        self.near.extend(words_of(text).map(str::to_lowercase));
    }

    pub fn is_near(&self, word: &str) -> bool {
        self.near.contains(&word.to_lowercase())
    }

    /// Whether the text stands somewhere as it is, and not as a piece of a longer word.
    pub fn holds(&self, text: &str) -> bool {
        if let Some(&known) = self.found.borrow().get(text) {
            return known;
        }
        let (bytes, finder) = (text.as_bytes(), Finder::new(text));
        let is_word =
            |byte: Option<&u8>| byte.is_some_and(|it| it.is_ascii_alphanumeric() || !it.is_ascii());
        let is_held = self.files.iter().any(|file| {
            finder.find_iter(file).any(|at| {
                let is_end = is_word(bytes.first()) && is_word(file[..at].last());
                let is_start = is_word(bytes.last()) && is_word(file.get(at + bytes.len()));
                !is_end && !is_start
            })
        });
        self.found.borrow_mut().insert(text.to_owned(), is_held);
        is_held
    }
}

pub(super) fn is_library(frame: &Frame) -> bool {
    frame.in_app != Some(true)
        && ["-packages/", "-packages\\", "/lib/python"]
            .iter()
            .any(|sign| frame.path.contains(sign))
}

fn file_name(path: &str) -> &str {
    path.rsplit(['/', '\\']).next().unwrap_or(path)
}
