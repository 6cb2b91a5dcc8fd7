//! What the advisor may spend, and the books in which it is counted.
//!
//! A call is booked at its largest before it is made, and corrected afterwards. So neither two workers at once nor a
//! lost answer can get past a cap.

use std::fmt;
use std::ops::{Add, Sub};

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use crate::evidence::audit::Event;

#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize, sqlx::FromRow)]
pub struct Usage {
    pub tokens: i64,
    pub microdollars: i64,
}

#[derive(Debug, Clone, Copy)]
pub struct Limits {
    pub run: Usage,
    /// In UTC, for each installation.
    pub day: Usage,
}

#[derive(Debug, thiserror::Error)]
#[error("another call could pass the cap that CRASHCASE_ADVISOR_{0} sets")]
pub struct Exhausted(&'static str);

/// One request to the endpoint. It holds no text of the prompt or the answer.
#[derive(Debug, Clone)]
pub struct Call {
    pub id: Uuid,
    pub model: String,
    pub prompt_sha256: String,
    pub answer_sha256: Option<String>,
    /// For the prompt and the answer, where the endpoint reported them.
    pub reported_tokens: Option<(u32, u32)>,
    pub usage: Usage,
}

pub trait Ledger {
    /// Books the call, or fails with [`Exhausted`].
    async fn reserve(&self, call: &Call, limits: &Limits) -> anyhow::Result<()>;

    /// Corrects the booking of `reserved`, and writes the call into the audit trail.
    async fn settle(&self, call: &Call, reserved: Usage) -> anyhow::Result<()>;
}

impl Limits {
    /// Each total includes the call that is to be made.
    pub fn check(&self, run: Usage, day: Usage) -> Result<(), Exhausted> {
        let caps = [
            ("RUN_TOKENS", run.tokens > self.run.tokens),
            ("RUN_DOLLARS", run.microdollars > self.run.microdollars),
            ("DAY_TOKENS", day.tokens > self.day.tokens),
            ("DAY_DOLLARS", day.microdollars > self.day.microdollars),
        ];
        caps.into_iter()
            .find(|(_, is_passed)| *is_passed)
            .map_or(Ok(()), |(name, _)| Err(Exhausted(name)))
    }
}

impl Call {
    pub fn event(&self, run: Option<Uuid>) -> Event {
        Event::ModelCalled {
            run,
            model: self.model.clone(),
            prompt_sha256: self.prompt_sha256.clone(),
            answer_sha256: self.answer_sha256.clone(),
            prompt_tokens: self.reported_tokens.map(|(prompt, _)| prompt.into()),
            completion_tokens: self.reported_tokens.map(|(_, answer)| answer.into()),
        }
    }
}

impl Add for Usage {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self {
            tokens: self.tokens + other.tokens,
            microdollars: self.microdollars + other.microdollars,
        }
    }
}

impl Sub for Usage {
    type Output = Self;

    fn sub(self, other: Self) -> Self {
        Self {
            tokens: self.tokens - other.tokens,
            microdollars: self.microdollars - other.microdollars,
        }
    }
}

impl fmt::Display for Usage {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{} tokens", self.tokens)?;
        if self.microdollars > 0 {
            write!(formatter, ", ${:.4}", self.microdollars as f64 / 1e6)?;
        }
        Ok(())
    }
}
