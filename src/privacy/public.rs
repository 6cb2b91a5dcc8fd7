//! The type of what may leave. The seal, the description, the diagnosis, the bundle and the advisor take nothing else.

use std::ops::Deref;

use super::{Censor, outline};
use crate::crash::Crash;

/// Holds none of production's values but a test's minimal cause. It can be read, and never changed.
#[derive(Debug, Clone, PartialEq)]
pub struct Public<T>(T);

/// Knows which of its own texts may quote production.
pub trait Disclose {
    fn withhold_values(&mut self, censor: &Censor);
}

impl<T> Deref for Public<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.0
    }
}

impl Censor<'_> {
    pub fn disclose<T: Disclose>(&self, mut value: T) -> Public<T> {
        value.withhold_values(self);
        Public(value)
    }

    /// The crash's places, types and packages. `raised` is the type and the message of a neutral test's exception.
    pub fn neutral_crash(&self, raised: Option<(&str, &str)>) -> Public<Crash> {
        Public(outline::of(self, raised))
    }
}
