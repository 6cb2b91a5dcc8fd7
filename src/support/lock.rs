//! Waiting for a file lock that another process holds, and saying so.

use std::fs::{self, File, TryLockError};
use std::io::{self, Write};
use std::path::Path;
use std::time::{Duration, Instant};

const POLL: Duration = Duration::from_millis(100);
const SILENCE: Duration = Duration::from_secs(5);

#[derive(Clone, Copy, PartialEq)]
pub enum Need {
    Exclusion,
    /// The lock only saves doing the work twice, so a holder that is suspended is not waited for.
    Thrift,
}

/// Polls, so that a task which is cancelled stops waiting. The lock lasts as long as the file is open.
pub async fn wait_for(path: &Path, need: Need) -> io::Result<File> {
    let mut file = File::options().create(true).append(true).open(path)?;
    let mut silent_since = Some(Instant::now());
    loop {
        match file.try_lock() {
            Ok(()) => break,
            Err(TryLockError::WouldBlock) => {}
            Err(TryLockError::Error(_)) if need == Need::Thrift => return Ok(file),
            Err(TryLockError::Error(error)) => return Err(error),
        }
        let holder = fs::read_to_string(path)
            .ok()
            .and_then(|id| id.parse::<u32>().ok());
        if let Some(id) = holder.filter(|id| *id != std::process::id()) {
            if need == Need::Thrift && is_suspended(id) {
                tracing::warn!(
                    "crashcase process {id} is suspended, so this one goes on without it"
                );
                return Ok(file);
            }
            if silent_since
                .take_if(|since| since.elapsed() > SILENCE)
                .is_some()
            {
                tracing::warn!(
                    "waiting for crashcase process {id}; if it is suspended, resume or end it"
                );
            }
        }
        tokio::time::sleep(POLL).await;
    }
    // Only for whoever waits next, so a full disk is no reason to fail here.
    let _ = file
        .set_len(0)
        .and_then(|()| write!(file, "{}", std::process::id()));
    Ok(file)
}

fn is_suspended(id: u32) -> bool {
    let status = fs::read_to_string(format!("/proc/{id}/status"));
    status.is_ok_and(|status| status.contains("\nState:\tT"))
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;
    use rustix::process::{Pid, Signal, WaitOptions, kill_process, waitpid};

    use super::*;

    #[tokio::test]
    async fn only_a_suspended_holder_of_a_lock_that_saves_work_is_passed() {
        let file = tempfile::NamedTempFile::new().unwrap();
        let _held = wait_for(file.path(), Need::Exclusion).await.unwrap();
        let mut holder = std::process::Command::new("sleep")
            .arg("600")
            .spawn()
            .unwrap();
        fs::write(file.path(), holder.id().to_string()).unwrap();
        let passes = |need| wait_for(file.path(), need).now_or_never().is_some();
        let while_it_runs = passes(Need::Thrift);

        kill_process(Pid::from_child(&holder), Signal::STOP).unwrap();
        waitpid(Some(Pid::from_child(&holder)), WaitOptions::UNTRACED).unwrap();
        let while_suspended = [Need::Thrift, Need::Exclusion].map(passes);

        holder.kill().and_then(|()| holder.wait()).unwrap();
        assert_eq!((while_it_runs, while_suspended), (false, [true, false]));
    }
}
