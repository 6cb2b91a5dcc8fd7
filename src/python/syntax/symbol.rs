//! A name that Python code can import.

use serde::Deserialize;
use std::fmt::Debug;

/// Something that a test can import.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Deserialize)]
pub struct Symbol {
    pub module: String,
    /// Dotted, within the module.
    pub name: String,
    /// Written as `module.name` rather than imported by name.
    #[serde(default)]
    pub is_qualified: bool,
}

impl Symbol {
    pub fn new(module: impl Into<String>, name: impl Into<String>) -> Self {
        Self {
            module: module.into(),
            name: name.into(),
            is_qualified: false,
        }
    }

    pub fn qualified(module: impl Into<String>, name: impl Into<String>) -> Self {
        Self {
            is_qualified: true,
            ..Self::new(module, name)
        }
    }

    pub fn builtin(name: &str) -> Self {
        Self::new("builtins", name)
    }

    pub fn member(&self, name: &str) -> Self {
        Self {
            name: format!("{}.{name}", self.name),
            ..self.clone()
        }
    }

    pub fn last_name(&self) -> &str {
        self.name.rsplit('.').next().unwrap_or_default()
    }
}
