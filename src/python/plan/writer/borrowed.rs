//! Writes what the repository's own tests wrote, under the names that they gave.

use super::imports::{self, Import};
use super::{Doc, Writer};
use crate::python::syntax::{Excerpt, Import as SourceImport};

const INDENT: &str = "    ";

impl Writer<'_> {
    /// Keeps a name from being given to anything else.
    pub fn reserve(&mut self, name: &str) {
        self.taken.insert(name.to_owned());
    }

    pub fn borrow_import(&mut self, import: &SourceImport, is_for_effect: bool) {
        let SourceImport {
            bound,
            module,
            name,
        } = import.clone();
        self.reserve(bound.split('.').next().unwrap_or_default());
        if !self
            .imports
            .iter()
            .any(|known| (&known.module, &known.name, &known.bound) == (&module, &name, &bound))
        {
            let (section, is_late) = imports::place(&module, self.style());
            self.imports.push(Import {
                module,
                name,
                bound,
                section,
                is_late,
                is_unused: is_for_effect,
            });
        }
    }

    /// `changed` is as for [`Excerpt::lines`].
    pub fn repeat(&mut self, excerpt: &Excerpt, changed: &[(usize, String)]) {
        self.body
            .extend(excerpt.lines(&INDENT.repeat(self.depth), changed));
    }

    /// The head of a block, which holds all that follows.
    pub fn repeat_head(&mut self, excerpt: &Excerpt, changed: &[(usize, String)]) {
        self.repeat(excerpt, changed);
        self.body
            .last_mut()
            .into_iter()
            .for_each(|line| line.push(':'));
        self.depth += 1;
    }

    pub fn repeated(&self, excerpt: &Excerpt, changed: &[(usize, String)]) -> Doc {
        excerpt
            .lines(&INDENT.repeat(self.depth), changed)
            .join("\n")
            .trim_start()
            .into()
    }

    /// Of the test, or else of its class.
    pub fn decorate(&mut self, excerpt: &Excerpt, changed: &[(usize, String)], is_of_test: bool) {
        let indent = INDENT.repeat(usize::from(is_of_test && self.form.class.is_some()));
        let mut lines = excerpt.lines(&indent, changed);
        lines[0].insert(indent.len(), '@');
        match &mut self.form.class {
            Some(class) if !is_of_test => class.decorators.extend(lines),
            _ => self.form.decorators.extend(lines),
        }
    }

    /// The test is `async` as the one that it borrows from, whose marks it has.
    pub fn stay_async(&mut self) {
        self.is_async = true;
    }

    /// The next line assigns to this name, and need not if nothing reads it.
    pub fn may_go_unread(&mut self, name: &str) {
        self.unread.push((self.body.len(), name.to_owned()));
    }

    pub fn drop_unread(&mut self) {
        for (at, name) in std::mem::take(&mut self.unread).into_iter().rev() {
            let assignment = format!("{name} = ");
            let reads = |line: &String| {
                let rest = line.trim_start().trim_start_matches(&assignment);
                rest.split(|c: char| !c.is_alphanumeric() && c != '_')
                    .any(|word| word == name)
            };
            if self.body[at].trim_start().starts_with(&assignment)
                && !self.body[at + 1..].iter().any(reads)
            {
                self.body[at] = self.body[at].replacen(&assignment, "", 1);
            }
        }
    }
}
