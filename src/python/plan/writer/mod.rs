//! What the parts of a plan write themselves with: statements, imports, fixtures and patches.

mod borrowed;
mod core;
mod expression;
mod form;
pub mod imports;
mod layout;
mod own_database;
mod patches;

pub use core::Writer;
pub use form::{BorrowedSession, Class, Form};
pub use layout::Doc;

use std::collections::BTreeSet;

/// Borrowed statements have this rank, and so come first, in their own order.
pub const BORROWED: u8 = 0;

/// Parts of this rank or higher are written after the act.
pub const AFTER_ACT: u8 = 100;

/// How this project's tests are written.
#[derive(Debug, Clone, Default)]
pub struct Style {
    pub width: usize,
    pub has_single_quotes: bool,
    pub has_tabs: bool,
    pub own_packages: BTreeSet<String>,
    /// Python 3.11 and later have `datetime.UTC`.
    pub has_utc: bool,
    pub preamble: Preamble,
    pub async_plugin: Option<AsyncPlugin>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum AsyncPlugin {
    Asyncio,
    /// pytest-asyncio in its `auto` mode, which needs no mark.
    Automatic,
    Anyio,
}

/// What must hold before the project can be imported.
#[derive(Debug, Clone, Default)]
pub struct Preamble {
    /// For those that the environment lacks.
    pub variables: Vec<(String, String)>,
    pub sets_django_up: bool,
}

impl Preamble {
    pub fn is_empty(&self) -> bool {
        self.variables.is_empty() && !self.sets_django_up
    }
}

/// What the finished test may demand, since its healthy twin showed it.
#[derive(Debug, Clone, Copy, Default)]
pub struct Expectation {
    /// A builtin type.
    pub returns: Option<&'static str>,
    pub logs_no_error: bool,
}

#[derive(Debug, Clone, Default)]
pub struct Heading {
    /// The docstring; it must hold no event text but identifiers.
    pub summary: String,
    pub function: String,
    pub has_locals: bool,
    /// Where a test goes that borrows nothing.
    pub folder: String,
    /// The project's runner collects nothing else.
    pub needs_test_case: bool,
}

impl Heading {
    pub fn credit(&self) -> &'static str {
        match self.has_locals {
            true => "Written by crashcase. Of production's values it keeps only the cause.",
            false => {
                "Written by crashcase from a crash with no locals. Values are inferred or made up."
            }
        }
    }
}
