//! The real probe: a process in the search's container.

use std::cell::RefCell;

use anyhow::anyhow;
use tokio::runtime::Handle;

use super::{Probe, explain};
use crate::python::stop::Stop;
use crate::sandbox::Process;

/// Its calls block, so it belongs on a thread of its own.
pub struct Container {
    runtime: Handle,
    process: RefCell<Option<Process>>,
}

impl Container {
    pub fn new(runtime: Handle, process: Process) -> Self {
        Self {
            runtime,
            process: RefCell::new(Some(process)),
        }
    }

    /// Gives the process back, so that it can be removed without blocking the search.
    pub fn disconnect(self) -> Option<Process> {
        self.process.take()
    }
}

impl Probe for Container {
    fn exchange(&self, request: &str) -> Result<String, Stop> {
        let mut process = self
            .process
            .take()
            .ok_or_else(|| anyhow!("the sandbox has ended"))?;
        let reply = self.runtime.block_on(async {
            // A failed send shows as the end of the output, which has the better explanation.
            let _ = process.send(format!("{request}\n").as_bytes()).await;
            process.read_line().await
        })?;
        let Some(reply) = reply else {
            return Err(explain(&self.runtime.block_on(process.finish())?).into());
        };
        self.process.replace(Some(process));
        Ok(reply)
    }
}
