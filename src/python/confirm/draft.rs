//! What the search found, before it is confirmed.

use crate::model::finding::{Fidelity, Neutral, Observation, Reproduction, TestValue};
use crate::python::project::Project;
use crate::python::render::sealed_plan;

/// A test that crashed during the search. It is no claim until it is confirmed.
#[derive(Default)]
pub struct Draft {
    pub source: String,
    /// From the repository's root; settled once the default branch is at hand.
    pub path: String,
    /// The file that it borrows from.
    pub neighbour: Option<String>,
    /// The event's texts in it, which must never run as code.
    pub texts: Vec<String>,
    pub made_up: Vec<String>,
    pub entry_number: usize,
    /// Among the exception's frames, the first that the test goes through.
    pub entry_frame: usize,
    pub values: Vec<TestValue>,
    pub entry_point: String,
    pub frames_left_out: usize,
    pub cause: Option<String>,
    pub fidelity: Fidelity,
    /// Absent for a test from elsewhere.
    pub neutral: Option<Neutral>,
}

impl Draft {
    /// A test from elsewhere, whose message must match with no allowance for made-up values.
    pub fn given(source: &str, texts: Vec<String>) -> Self {
        Self {
            source: source.to_owned(),
            texts,
            ..Self::default()
        }
    }

    pub fn into_reproduction(
        self,
        project: &Project,
        observations: Vec<Observation>,
    ) -> Reproduction {
        let plan = sealed_plan::seal(&self.source);
        Reproduction {
            neutral: self.neutral.map(|neutral| Neutral { plan, ..neutral }),
            command: project.command(&self.path),
            test_path: self.path,
            test_source: self.source,
            entry_point: self.entry_point,
            frames_left_out: self.frames_left_out,
            cause: self.cause,
            fidelity: self.fidelity,
            values: self.values,
            observations,
        }
    }
}
