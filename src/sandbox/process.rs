//! A running container: lines in, lines out, and how it ended.
//!
//! A task of its own drains the output and watches the limits, so they hold whether or not anybody reads.

use std::fmt;
use std::pin::Pin;
use std::sync::{Arc, Mutex, PoisonError};
use std::task::{Context, Poll};
use std::time::Duration;

use bollard::Docker;
use bollard::container::LogOutput;
use bollard::errors::Error as DockerError;
use bollard::query_parameters::AttachContainerOptions;
use bytes::Bytes;
use futures_util::{Stream, StreamExt, stream};
use tokio::io::{AsyncWrite, AsyncWriteExt};
use tokio::sync::mpsc;
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;

use super::cleanup::Container;
use super::restrictions::{self, OUTPUT_LIMIT_BYTES};
use super::{Conditions, Job, Sandbox, SandboxError};

/// The exit code of a process that got SIGKILL.
const KILLED: i64 = 137;

/// Dropping it kills and removes the container.
pub struct Process {
    watcher: AbortOnDropHandle<Result<Exit, SandboxError>>,
    // Both halves of the connection are dropped before the container: the engine cannot remove one whose output is stuck.
    input: Pin<Box<dyn AsyncWrite + Send>>,
    _frames: Frames,
    pub(super) container: Container,
    conditions: Conditions,
    output: mpsc::UnboundedReceiver<Bytes>,
    unread: Vec<u8>,
    /// Cancelled to kill the container, and by the watcher once the container has ended.
    end: CancellationToken,
}

#[derive(Debug, Clone)]
pub struct Exit {
    pub code: i64,
    pub ending: Ending,
    /// What `read_line` has not taken.
    pub stdout: String,
    pub stderr: String,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Ending {
    Exited,
    /// The kernel killed one of its processes, which need not be the first.
    OutOfMemory,
    TimedOut,
    TooMuchOutput,
}

impl Exit {
    pub fn succeeded(&self) -> bool {
        self.code == 0 && self.ending == Ending::Exited
    }
}

impl fmt::Display for Exit {
    /// One line on why a job failed.
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.ending {
            Ending::OutOfMemory => formatter.write_str("it ran out of memory"),
            Ending::TimedOut => formatter.write_str("it ran out of time"),
            Ending::TooMuchOutput => formatter.write_str("it printed too much"),
            Ending::Exited => {
                let last_line = self
                    .stderr
                    .lines()
                    .rfind(|line| !line.trim().is_empty())
                    .unwrap_or_default();
                let printable: String = last_line
                    .trim()
                    .chars()
                    .filter(|c| !c.is_control())
                    .take(300)
                    .collect();
                write!(formatter, "exit code {}: {printable}", self.code)
            }
        }
    }
}

impl Sandbox {
    /// Starts a job with its input open.
    pub async fn start(&self, job: &Job) -> Result<Process, SandboxError> {
        self.launch(job, None).await
    }

    /// Creates a container under every restriction and reads them back, without running anything.
    pub async fn check_restrictions(&self, memory_mb: u64) -> Result<Conditions, SandboxError> {
        let image = self.empty_image().await?;
        let job = Job {
            image,
            command: vec!["none".into()],
            memory_mb,
            ..Job::default()
        };
        let container = Container::create(self, restrictions::request(&job, None)).await?;
        let conditions = self.verify(&container, &job, None).await;
        container.remove().await?;
        conditions
    }

    pub(super) async fn launch(
        &self,
        job: &Job,
        filling: Option<(&str, &str)>,
    ) -> Result<Process, SandboxError> {
        if job.memory_mb > self.memory_ceiling_mb() {
            return Err(SandboxError::OverCeiling {
                wanted: job.memory_mb,
                ceiling: self.memory_ceiling_mb(),
            });
        }
        let docker = self.docker();
        let container = Container::create(self, restrictions::request(job, filling)).await?;
        let attach = async {
            let all = AttachContainerOptions {
                stream: true,
                stdin: true,
                stdout: true,
                stderr: true,
                ..Default::default()
            };
            docker
                .attach_container(&container.name, Some(all))
                .await
                .map_err(SandboxError::while_starting("attach"))
        };
        let (conditions, streams, ()) = tokio::try_join!(
            self.verify(&container, job, filling.map(|(_, path)| path)),
            attach,
            self.check_not_pruned(job.mounts.iter().map(|(volume, _)| volume)),
        )?;
        docker
            .start_container(&container.name, None)
            .await
            .map_err(SandboxError::while_starting("start a container"))?;

        let (sender, output) = mpsc::unbounded_channel();
        let end = CancellationToken::new();
        let watcher = Watcher {
            docker: docker.clone(),
            name: container.name.clone(),
            stdout: sender,
            stderr: vec![],
        };
        let frames = Frames(Arc::new(Mutex::new(streams.output)));
        let watcher = AbortOnDropHandle::new(tokio::spawn(watcher.watch(
            frames.lend(),
            job.timeout,
            end.clone(),
        )));
        let input = streams.input;
        Ok(Process {
            watcher,
            input,
            _frames: frames,
            container,
            conditions,
            output,
            unread: Vec::new(),
            end,
        })
    }

    async fn verify(
        &self,
        container: &Container,
        job: &Job,
        filling: Option<&str>,
    ) -> Result<Conditions, SandboxError> {
        let inspected = self.docker().inspect_container(&container.name, None).await;
        let conditions = restrictions::verify(
            job,
            filling,
            inspected.map_err(SandboxError::during("inspect a container"))?,
        )?;
        // Podman ignores the runtime that a request names.
        match self
            .engine
            .runtime
            .as_ref()
            .filter(|wanted| **wanted != conditions.runtime)
        {
            Some(wanted) => Err(SandboxError::NotEnforced(format!(
                "the runtime is `{}`, not `{wanted}`",
                conditions.runtime
            ))),
            None => Ok(conditions),
        }
    }
}

impl Process {
    pub fn conditions(&self) -> &Conditions {
        &self.conditions
    }

    /// Input to a container that has ended is lost without an error: `finish` tells why it ended.
    pub async fn send(&mut self, bytes: &[u8]) -> Result<(), SandboxError> {
        let input = &mut self.input;
        let write = async move {
            input.write_all(bytes).await?;
            input.flush().await
        };
        match self.end.run_until_cancelled(write).await {
            Some(Err(error)) if !is_closed(&error) => {
                Err(SandboxError::during("pass input on")(error.into()))
            }
            _ => Ok(()),
        }
    }

    /// The next line of standard output without its line feed, or `None` once the container has ended.
    pub async fn read_line(&mut self) -> Result<Option<String>, SandboxError> {
        let mut searched = 0;
        loop {
            if let Some(offset) = self.unread[searched..]
                .iter()
                .position(|byte| *byte == b'\n')
            {
                let rest = self.unread.split_off(searched + offset + 1);
                let line = std::mem::replace(&mut self.unread, rest);
                return Ok(Some(
                    String::from_utf8_lossy(&line[..line.len() - 1]).into_owned(),
                ));
            }
            searched = self.unread.len();
            match self.output.recv().await {
                Some(chunk) => self.unread.extend_from_slice(&chunk),
                None => return Ok(None),
            }
        }
    }

    /// Closes the input, waits for the end and removes the container.
    pub async fn finish(mut self) -> Result<Exit, SandboxError> {
        // This fails only if the container has already ended.
        self.end.run_until_cancelled(self.input.shutdown()).await;
        self.collect().await
    }

    /// Kills and removes the container.
    pub async fn stop(self) -> Result<Exit, SandboxError> {
        self.end.cancel();
        self.collect().await
    }

    async fn collect(mut self) -> Result<Exit, SandboxError> {
        let exit = self.watcher.await.map_err(|error| {
            SandboxError::during("be watched")(std::io::Error::from(error).into())
        })??;
        self.container.remove().await?;
        while let Some(chunk) = self.output.recv().await {
            self.unread.extend_from_slice(&chunk);
        }
        Ok(Exit {
            stdout: String::from_utf8_lossy(&self.unread).into_owned(),
            ..exit
        })
    }
}

fn is_closed(error: &std::io::Error) -> bool {
    matches!(
        error.kind(),
        std::io::ErrorKind::BrokenPipe | std::io::ErrorKind::ConnectionReset
    )
}

type Output = Pin<Box<dyn Stream<Item = Result<LogOutput, DockerError>> + Send>>;

/// The container's output. The watcher only borrows it, since an aborted task lets go of what it owns too late.
struct Frames(Arc<Mutex<Output>>);

impl Frames {
    fn lend(&self) -> Output {
        let frames = Arc::downgrade(&self.0);
        let next = move |context: &mut Context| match frames.upgrade() {
            Some(frames) => frames
                .lock()
                .unwrap_or_else(PoisonError::into_inner)
                .poll_next_unpin(context),
            None => Poll::Ready(None),
        };
        Box::pin(stream::poll_fn(next).fuse())
    }
}

struct Watcher {
    docker: Docker,
    name: String,
    stdout: mpsc::UnboundedSender<Bytes>,
    stderr: Vec<u8>,
}

impl Watcher {
    async fn watch(
        mut self,
        mut output: Output,
        timeout: Duration,
        end: CancellationToken,
    ) -> Result<Exit, SandboxError> {
        let _ended = end.clone().drop_guard();
        let cut_short = tokio::select! {
            ending = self.drain(&mut output) => ending,
            () = tokio::time::sleep(timeout) => Some(Ending::TimedOut),
            () = end.cancelled() => Some(Ending::Exited),
        };
        if cut_short.is_some() {
            self.kill(output).await;
        }
        let inspected = self.docker.inspect_container(&self.name, None).await;
        let state = inspected
            .map_err(SandboxError::during("report how a container ended"))?
            .state
            .unwrap_or_default();
        let code = if state.running == Some(true) {
            KILLED
        } else {
            state.exit_code.unwrap_or(KILLED)
        };
        let ending = match cut_short {
            Some(Ending::Exited) | None if state.oom_killed == Some(true) => Ending::OutOfMemory,
            // On cgroup v2 the engine can miss the kernel's notice.
            None if state.exit_code == Some(KILLED) => Ending::OutOfMemory,
            ending => ending.unwrap_or(Ending::Exited),
        };
        Ok(Exit {
            code,
            ending,
            stdout: String::new(),
            stderr: String::from_utf8_lossy(&self.stderr).into_owned(),
        })
    }

    /// Returns once the container has ended, or with the reason to end it.
    async fn drain(&mut self, output: &mut Output) -> Option<Ending> {
        let mut total = 0;
        // A container that ends with input unread resets the connection, so an error is an end like any other.
        while let Some(Ok(frame)) = output.next().await {
            total += frame.as_ref().len();
            if total > OUTPUT_LIMIT_BYTES {
                return Some(Ending::TooMuchOutput);
            }
            match frame {
                LogOutput::StdErr { message } => self.stderr.extend_from_slice(&message),
                other => drop(self.stdout.send(other.into_bytes())),
            }
        }
        self.wait().await;
        None
    }

    /// The engine does not finish killing a container until its output has been taken.
    async fn kill(&self, mut output: Output) {
        let discard = async {
            while let Some(Ok(_)) = output.next().await {}
            std::future::pending().await
        };
        let kill = async {
            // This fails if the container has just ended by itself.
            if self.docker.kill_container(&self.name, None).await.is_ok() {
                self.wait().await;
            }
        };
        tokio::select! { () = discard => {}, () = kill => {} }
    }

    /// The answer is not used: bollard reports any exit code but 0 as an error, and inspecting tells more.
    async fn wait(&self) {
        self.docker.wait_container(&self.name, None).next().await;
    }
}
