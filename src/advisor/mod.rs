//! The optional model. It only advises: it starts once a verdict is sealed, and nothing that it says reaches a
//! verdict, a sealed test or the evidence. What it writes is offered only after the sandbox has tried it.

mod budget;
mod config;
mod conversation;
mod drafting;
mod edits;
mod endpoint;
mod fixing;
mod guessing;
mod local_ledger;
mod prompt;
#[cfg(test)]
mod tests;

use serde::{Deserialize, Serialize};

pub use budget::{Call, Exhausted, Ledger, Limits, Usage};
pub use drafting::{Refused, can_draft};
pub use endpoint::Setback;
pub use local_ledger::LocalLedger;

use crate::http;
use crate::support::markdown::{block, code};
use config::Config;

const ROUNDS: usize = 3;
/// Under GitHub's limit for a comment. A longer patch is not offered.
const LONGEST_PATCH: usize = 15_000;

#[derive(Debug, Clone)]
pub struct Advisor {
    config: Config,
    client: reqwest::Client,
}

/// Stored, and written as `advice.json`.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Advice {
    pub model: String,
    /// Why each round's answer was turned down.
    pub rejections: Vec<String>,
    pub offer: Option<Offer>,
    pub usage: Usage,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Offer {
    pub patch: String,
    /// What the sandbox showed, as a sentence of ours.
    pub checked: String,
}

impl Advisor {
    /// Absent unless it is configured.
    pub fn from_env() -> anyhow::Result<Option<Self>> {
        let Some(config) = Config::from_env()? else {
            return Ok(None);
        };
        Ok(Some(Self {
            config,
            client: http::builder().build()?,
        }))
    }

    pub fn sees_values(&self) -> bool {
        self.config.sees_values
    }

    fn advice(&self, rejections: Vec<String>, offer: Option<Offer>, usage: Usage) -> Advice {
        Advice {
            model: self.config.model.clone(),
            rejections,
            offer,
            usage,
        }
    }
}

impl Advice {
    /// For a pull request. Absent with nothing to offer.
    pub fn comment(&self) -> Option<String> {
        let Offer { patch, checked } = self.offer.as_ref()?;
        Some(format!(
            "**A fix suggested by a language model** ({}). It is not pushed, and is no part of the sealed evidence.\n\n\
             {checked} That does not make it right, so read it first.\n\n{}\n",
            code(&self.model, 100),
            block("diff", &patch.replace("\r\n", "\n"), 2 * LONGEST_PATCH),
        ))
    }
}
