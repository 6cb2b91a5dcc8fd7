//! What the probe says of models, queries and rows, whichever ORM they are of.

use std::collections::BTreeMap;

use serde::Deserialize;

use crate::python::syntax::Symbol;
use crate::python::syntax::literal::is_identifier;

#[derive(Debug, Clone, Default, Deserialize)]
pub struct Query {
    pub found: usize,
    /// Where the code chose one of several.
    pub database: Option<String>,
    /// For an update: the reprs that it gives the rows, by field.
    #[serde(default)]
    pub sets: BTreeMap<String, String>,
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
    /// The place in the list of the row whose saving made this one.
    pub made_by: Option<usize>,
    /// For a row that a migration made: the fields that tell it from others.
    #[serde(default)]
    pub natural_key: Vec<String>,
}

/// The sandbox's Postgres.
#[derive(Debug, Clone, Deserialize)]
pub struct Server {
    /// The one that holds its URL.
    pub variable: Option<String>,
    /// Whether the team's tests also run without one.
    pub is_optional: bool,
}

#[derive(Debug, Clone, Deserialize)]
pub struct DjangoSurvey {
    pub models: Vec<Model>,
    pub user_model: Option<String>,
    pub has_urls: bool,
    pub uses_zones: bool,
    /// Of each database, such as `sqlite`.
    pub vendors: Vec<String>,
    pub server: Option<Server>,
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
    pub server: Option<Server>,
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
    /// The Django manager that makes rows as they are given, and the one that hides none.
    pub maker: Option<String>,
    pub finder: Option<String>,
    pub link: Option<ManyToMany>,
    /// It has no constructor that takes its columns.
    #[serde(default)]
    pub is_plain: bool,
}

/// What a table that only links two others is to their models.
#[derive(Debug, Clone, Deserialize)]
pub struct ManyToMany {
    /// The owner's attribute.
    pub accessor: String,
    /// The table's two fields.
    pub owner: String,
    pub member: String,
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

impl Server {
    /// For a test that needs Postgres in a project whose other tests have none.
    pub const OWN_VARIABLE: &str = "TEST_POSTGRES_URL";

    pub fn teams_variable(&self) -> Option<&str> {
        self.variable
            .as_deref()
            .filter(|name| is_identifier(name) && *name != Self::OWN_VARIABLE)
    }
}

impl Query {
    /// One that reads only this model.
    pub fn of(model: &Model) -> Self {
        Self {
            models: vec![model.name.clone()],
            ..Self::default()
        }
    }
}

impl Condition {
    /// On the model that the query reads.
    pub fn equal(field: &str, repr: String) -> Self {
        Self {
            table: 0,
            field: field.to_owned(),
            operator: "eq".into(),
            values: vec![repr],
            is_negated: false,
        }
    }
}
