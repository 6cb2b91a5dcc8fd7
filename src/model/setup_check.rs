//! One line of what was found when an installation was tried.

use crate::support::text::{printable, shorten};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct Check {
    pub name: String,
    pub ok: bool,
    pub message: String,
    pub remedy: Option<String>,
}

impl Check {
    /// The texts may come from another service or out of the sandbox.
    pub fn new(name: String, ok: bool, message: &str, remedy: Option<&str>) -> Self {
        let tame = |text: &str| shorten(&printable(text), 900);
        Self {
            name: tame(&name),
            ok,
            message: tame(message),
            remedy: remedy.map(tame),
        }
    }
}
