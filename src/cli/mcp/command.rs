//! Runs one of our own commands in a process of its own, whose output cannot get into the protocol's.

use std::path::Path;
use std::process::Stdio;

use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;
use tokio::io::AsyncWriteExt;
use tokio::process::Command;

/// The lines in which a command says how it failed. Others, such as a log's list of crashes, are for a person's eyes.
const COMPLAINTS: [&str; 3] = ["error: ", "  caused by: ", "hint: "];

/// Asks the command to end if the call is given up, so that it removes its containers.
struct Running(Option<Pid>);

impl Drop for Running {
    fn drop(&mut self) {
        if let Some(process) = self.0 {
            let _ = kill_process(process, Signal::TERM);
        }
    }
}

/// Whether it exited with 0, and what it printed. A refusal is a result.
pub async fn json(folder: &Path, arguments: &[&str], input: &str) -> Result<(bool, Value), String> {
    let run = async {
        let mut command = Command::new(std::env::current_exe()?);
        command
            .args(arguments)
            .current_dir(folder)
            .env("CRASHCASE_LOG", "warn");
        let mut child = command
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .spawn()?;
        let mut running = Running(child.id().and_then(|id| Pid::from_raw(id.try_into().ok()?)));
        if let Some(mut stdin) = child.stdin.take() {
            // A command that ends before it has read this says why.
            let _ = stdin.write_all(input.as_bytes()).await;
        }
        let output = child.wait_with_output().await;
        running.0.take();
        output
    };
    let output = run
        .await
        .map_err(|error| format!("could not run crashcase: {error}"))?;
    match (
        output.status.code(),
        serde_json::from_slice::<Value>(&output.stdout),
    ) {
        (Some(code @ (0 | 1)), Ok(printed)) => Ok((code == 0, printed)),
        // A report in prose is bad input, and still has a diagnosis.
        (Some(2), Ok(printed)) if printed["status"] == "refused" => Ok((false, printed)),
        _ => {
            let said = String::from_utf8_lossy(&output.stderr);
            let complaints = said
                .lines()
                .filter(|line| COMPLAINTS.iter().any(|start| line.starts_with(start)));
            Err(Vec::from_iter(complaints).join("\n"))
        }
    }
}
