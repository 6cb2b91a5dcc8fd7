//! What the probe says of the repository's own tests, and of what they have at hand.

use std::collections::BTreeMap;
use std::sync::LazyLock;

use regex::Regex;
use serde::Deserialize;

use crate::python::syntax::Symbol;

/// A variable, attributes of it, and at most one plain key.
static NAMEABLE: LazyLock<Regex> = LazyLock::new(|| {
    Regex::new(r"^[A-Za-z_][A-Za-z0-9_]*(?:\.[A-Za-z_][A-Za-z0-9_]*)*(?:\['[A-Za-z0-9_]+'\])?$")
        .unwrap()
});

/// One statement of a test that ran whole.
#[derive(Debug, Clone, Default, Deserialize)]
#[serde(default)]
pub struct Step {
    pub number: usize,
    /// As in a [`Report`](super::Report).
    pub depth: usize,
    pub advance: usize,
    /// The outermost of the event's frames that it entered.
    pub first_frame: Option<usize>,
    /// At its start.
    pub objects: Vec<Object>,
    pub requests: Vec<Sent>,
}

#[derive(Debug, Clone, Deserialize)]
pub struct Object {
    pub name: String,
    /// In the order of inheritance.
    pub classes: Vec<String>,
    pub role: Option<Role>,
}

/// The kind of a test client, or of a database's session.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Role {
    Django,
    RestFramework,
    Werkzeug,
    Httpx,
    HttpxAsync,
    Requests,
    Tornado,
    Aiohttp,
    Webtest,
    Falcon,
    Session,
    AsyncSession,
    SessionMaker,
    AsyncSessionMaker,
}

#[derive(Debug, Clone, Deserialize)]
pub struct Scalar {
    pub name: String,
    pub text: String,
}

#[derive(Debug, Clone, Deserialize)]
pub struct Sent {
    pub method: String,
    pub path: String,
    pub has_query: bool,
    pub client: Option<String>,
    /// What the test had at hand that stands in the path.
    pub pieces: Vec<Scalar>,
}

#[derive(Debug, Deserialize)]
pub struct Resolved {
    pub names: Vec<String>,
    pub parameters: BTreeMap<String, String>,
}

#[derive(Debug, Clone, Deserialize)]
pub struct Application {
    pub symbol: Symbol,
    pub protocol: Protocol,
    pub making: Making,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Protocol {
    Wsgi,
    Asgi,
    Tornado,
    Aiohttp,
}

#[derive(Debug, Clone, Copy, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Making {
    Made,
    Called,
    /// Called with an empty global configuration.
    Paste,
}

impl Role {
    pub fn is_client(self) -> bool {
        !self.is_maker() && !matches!(self, Self::Session | Self::AsyncSession)
    }

    pub fn is_maker(self) -> bool {
        matches!(self, Self::SessionMaker | Self::AsyncSessionMaker)
    }
}

impl Object {
    /// The probe ran beside untrusted code, and the name is written as code.
    pub fn is_nameable(&self) -> bool {
        NAMEABLE.is_match(&self.name)
    }

    pub fn is_django(&self) -> bool {
        matches!(self.role, Some(Role::Django | Role::RestFramework))
    }
}

impl Scalar {
    pub fn is_nameable(&self) -> bool {
        NAMEABLE.is_match(&self.name)
    }
}
