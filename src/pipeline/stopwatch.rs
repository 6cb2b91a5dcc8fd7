//! Times a run's steps as they are announced.

use std::sync::{Arc, Mutex, PoisonError};
use std::time::Instant;

use serde::Serialize;

use crate::model::finding::Progress;

#[derive(Debug, Clone, Serialize)]
pub struct Timing {
    pub step: String,
    pub milliseconds: u64,
}

pub struct Stopwatch {
    listener: Arc<dyn Progress>,
    starts: Mutex<Vec<(String, Instant)>>,
}

impl Stopwatch {
    pub fn new(listener: Arc<dyn Progress>) -> Self {
        Self {
            listener,
            starts: Mutex::default(),
        }
    }

    /// Each step lasted until the next began, and the last until now.
    pub fn stop(&self) -> Vec<Timing> {
        let starts = self.starts.lock().unwrap_or_else(PoisonError::into_inner);
        let ends = starts
            .iter()
            .skip(1)
            .map(|(_, start)| *start)
            .chain([Instant::now()]);
        starts
            .iter()
            .zip(ends)
            .map(|((step, start), end)| Timing {
                step: step.clone(),
                milliseconds: (end - *start).as_millis() as u64,
            })
            .collect()
    }
}

impl Progress for Stopwatch {
    fn explain(&self, line: &str) {
        self.listener.explain(line);
    }

    fn step(&self, name: &str) {
        self.starts
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
            .push((name.to_owned(), Instant::now()));
        self.listener.step(name);
    }
}
