//! What the probe says of models, queries and rows, whichever ORM they are of.

use std::collections::BTreeMap;

use serde::Deserialize;

use super::super::plan::Symbol;

#[derive(Debug, Clone, Deserialize)]
pub struct Query {
    pub found: usize,
    /// The first is the one that it reads.
    pub models: Vec<String>,
    pub links: Vec<Link>,
    /// Sets of conditions, each of which satisfies it.
    pub ways: Vec<Vec<Condition>>,
}

#[derive(Debug, Clone, Deserialize)]
pub struct Link {
    pub child: usize,
    pub field: String,
    pub parent: usize,
}

#[derive(Debug, Clone, Deserialize)]
pub struct Condition {
    pub table: usize,
    pub field: String,
    pub operator: String,
    /// Reprs.
    pub values: Vec<String>,
    pub is_negated: bool,
}

/// A row that was in the database when the act began.
#[derive(Debug, Clone, Deserialize)]
pub struct Present {
    pub model: String,
    /// What the test can call it, such as `product` or `self.user`.
    pub variable: Option<String>,
    /// Reprs, by field.
    pub values: BTreeMap<String, String>,
}

#[derive(Debug, Clone, Deserialize)]
pub struct DjangoSurvey {
    pub models: Vec<Model>,
    pub user_model: Option<String>,
    pub has_urls: bool,
    pub uses_zones: bool,
}

#[derive(Debug, Clone, Deserialize)]
pub struct SqlAlchemySurvey {
    pub models: Vec<Model>,
    pub base: Option<Symbol>,
    pub blocking: Handles,
    pub awaited: Handles,
    /// Flask-SQLAlchemy's.
    pub extensions: Vec<Symbol>,
    pub column_types: Vec<String>,
}

/// What modules keep to reach the database by.
#[derive(Debug, Clone, Deserialize)]
pub struct Handles {
    pub makers: Vec<Symbol>,
    pub scoped: Vec<Symbol>,
    pub engines: Vec<Symbol>,
}

impl Handles {
    pub fn is_empty(&self) -> bool {
        self.makers.is_empty() && self.scoped.is_empty() && self.engines.is_empty()
    }
}

#[derive(Debug, Clone, Deserialize)]
pub struct Model {
    pub name: String,
    pub symbol: Symbol,
    pub table: String,
    pub fields: Vec<Field>,
    pub unique: Vec<Vec<String>>,
}

#[derive(Debug, Clone, Deserialize)]
pub struct Field {
    pub name: String,
    pub column: String,
    #[serde(rename = "type")]
    pub type_name: String,
    pub is_primary: bool,
    pub is_nullable: bool,
    pub is_required: bool,
    /// The model overwrites it with the time of saving.
    #[serde(default)]
    pub is_stamped: bool,
    /// A repr, where it is a constant.
    pub default: Option<String>,
    pub max_length: Option<usize>,
    pub choices: Vec<String>,
    /// For a foreign key: the model that it points at, and the attribute that holds that row.
    pub target: Option<String>,
    pub relation: Option<String>,
}
