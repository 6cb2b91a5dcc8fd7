//! What an exception shows that the code lacked. `obstacles.py` reads it off the exception and its traceback.

use serde::Deserialize;

#[derive(Debug, Clone, PartialEq, Deserialize)]
#[serde(tag = "kind", rename_all = "snake_case")]
pub enum Obstacle {
    MissingKey {
        repr: String,
    },
    MissingAttribute {
        /// The object's class. Absent for one that keeps its attributes in a dict, as Flask's `g` does.
        owner: Option<String>,
        name: String,
    },
    /// A value of this type was indexed as if it were a dict.
    NotAMapping {
        owner: String,
    },
    UnexpectedArgument {
        name: String,
    },
    MissingArguments {
        names: Vec<String>,
    },
    NotAwaitable,
    /// A text met a number in arithmetic or a comparison.
    TextForNumber,
    /// It does not exist, or cannot be written.
    MissingFile {
        path: String,
    },
    /// Flask's.
    MissingContext {
        needs_request: bool,
    },
    /// Django's test tools keep a test from the databases that it did not ask for.
    DatabaseBarred {
        has_default: bool,
    },
    AnonymousUser,
    /// A row belongs to another SQLAlchemy session.
    OtherSession,
    /// Stripe's.
    MissingApiKey,
}
