//! The command line: a file per command. Data goes to stdout and everything else to stderr.

/// In place of the standard macro, which panics where standard error is closed or full.
macro_rules! eprintln {
    ($($part:tt)*) => {{
        let _ = std::io::Write::write_all(&mut std::io::stderr(), (format!($($part)*) + "\n").as_bytes());
    }};
}

mod advice;
mod audit;
mod backfill;
mod bisect;
mod cases;
mod check;
mod completions;
mod demo;
mod doctor;
mod erase;
mod export;
mod failure;
mod fix;
mod init;
mod input;
mod installation;
mod installation_check;
mod interrupt;
mod keep_postgres;
mod key;
mod logging;
mod matrix;
mod mcp;
mod original;
mod output;
mod progress;
mod replay;
mod run;
mod runs;
mod scan;
mod serve;
mod stats;
mod subject;
mod sweep;
mod trust;
mod user;
mod verify;
mod worker;

use std::io::Write;
use std::process::ExitCode;

use anyhow::Context;
use clap::{Parser, Subcommand};

use crate::config::dotenv;
use crate::config::settings::Settings;
use failure::{Exit, Failure};
use interrupt::unless_interrupted;

const EXIT_CODES: &str = "\
Start with `crashcase demo`, or with `crashcase run` in your repository, and paste a traceback.

Exit codes: 0 reproduced or done, 1 refused, 2 bad input or usage, 3 the machine or a service failed.
Settings come from the environment, then from a .env file in the current folder.";

/// Turns a Sentry crash into a draft pull request with a failing pytest and sealed evidence.
#[derive(Parser)]
#[command(name = "crashcase", version, after_help = EXIT_CODES)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    Demo(demo::Args),
    Init(init::Args),
    Run(Box<run::Args>),
    Confirm(run::confirm::Args),
    Sweep(Box<sweep::Args>),
    Mcp(mcp::Args),
    Serve(serve::Args),
    Worker(worker::Args),
    Installation(Box<installation::Args>),
    Cases(cases::Args),
    Runs(runs::Args),
    Backfill(backfill::Args),
    Stats(stats::Args),
    User(user::Args),
    #[command(hide = true)]
    KeepPostgres(keep_postgres::Args),
    Verify(verify::Args),
    Check(check::Args),
    Replay(replay::Args),
    Bisect(bisect::Args),
    Matrix(matrix::Args),
    Fix(fix::Args),
    Audit(audit::Args),
    Export(export::Args),
    Erase(erase::Args),
    Key(key::Args),
    Scan(scan::Args),
    Doctor(doctor::Args),
    Completions(completions::Args),
}

impl Command {
    async fn execute(self) -> Result<Exit, Failure> {
        match self {
            Self::Demo(args) => demo::execute(args, Settings::from_env()?).await,
            Self::Run(args) => run::execute(*args, Settings::from_env()?).await,
            Self::Confirm(args) => run::confirm::execute(args, Settings::from_env()?).await,
            Self::Mcp(args) => unless_interrupted(mcp::execute(args, Settings::from_env()?)).await,
            Self::Init(args) => init::execute(args, Settings::from_env()?).await,
            Self::Sweep(args) => {
                unless_interrupted(sweep::execute(*args, Settings::from_env()?)).await
            }
            Self::Serve(args) => serve::execute(args, Settings::from_env()?).await,
            Self::Worker(args) => worker::execute(args, Settings::from_env()?).await,
            Self::Installation(args) => installation::execute(*args, Settings::from_env()?).await,
            Self::Cases(args) => cases::execute(args, Settings::from_env()?).await,
            Self::Runs(args) => runs::execute(args, Settings::from_env()?).await,
            Self::Backfill(args) => backfill::execute(args, Settings::from_env()?).await,
            Self::Stats(args) => stats::execute(args, Settings::from_env()?).await,
            Self::User(args) => user::execute(args, Settings::from_env()?).await,
            Self::KeepPostgres(args) => keep_postgres::execute(args),
            Self::Verify(args) => verify::execute(args).await,
            Self::Check(args) => check::execute(args, Settings::from_env()?).await,
            Self::Replay(args) => replay::execute(args, Settings::from_env()?).await,
            Self::Bisect(args) => bisect::execute(args, Settings::from_env()?).await,
            Self::Matrix(args) => matrix::execute(args, Settings::from_env()?).await,
            Self::Fix(args) => fix::execute(args, Settings::from_env()?).await,
            Self::Audit(args) => audit::execute(args, Settings::from_env()?).await,
            Self::Export(args) => export::execute(args, Settings::from_env()?).await,
            Self::Erase(args) => erase::execute(args, Settings::from_env()?).await,
            Self::Key(args) => key::execute(args, Settings::from_env()?).await,
            Self::Scan(args) => unless_interrupted(scan::execute(args)).await,
            Self::Doctor(args) => {
                unless_interrupted(doctor::execute(args, Settings::from_env()?)).await
            }
            Self::Completions(args) => completions::execute(args),
        }
    }
}

/// Runs the command that the process's arguments name. Call it before any thread is started.
pub fn main() -> ExitCode {
    let command = Cli::parse().command;
    start(command)
        .unwrap_or_else(|failure| failure.report())
        .into()
}

fn start(command: Command) -> Result<Exit, Failure> {
    let under_test = match &command {
        Command::Run(args) => Some(args.repo.as_path()),
        Command::Confirm(args) => Some(args.repo.as_path()),
        Command::Mcp(args) => Some(args.repo.as_path()),
        Command::Init(args) => Some(args.repo.as_path()),
        Command::Sweep(args) => Some(args.repo.as_path()),
        Command::Scan(args) => Some(args.repo.as_path()),
        Command::Check(check::Args { subject, .. })
        | Command::Fix(fix::Args { subject, .. })
        | Command::Replay(replay::Args { subject, .. })
        | Command::Bisect(bisect::Args { subject, .. })
        | Command::Matrix(matrix::Args { subject, .. }) => Some(subject.repo.as_path()),
        _ => None,
    };
    // SAFETY: the runtime, which owns every other thread, is built below.
    if let Some(objection) = unsafe { dotenv::load(under_test) }? {
        eprintln!("note: `.env` is not read, since {objection}");
    }
    start_logging(&command);
    let runtime = tokio::runtime::Builder::new_multi_thread()
        // A worker runs what `run` does, so it gets as much stack as the main thread has.
        .thread_stack_size(8 << 20)
        .enable_all()
        .build()
        .context("could not start the worker threads")?;
    let ended = runtime.block_on(command.execute());
    drop(runtime);
    if ended.as_ref().is_err_and(Failure::is_from_signal) {
        crate::sandbox::wait_for_removals();
    }
    ended
}

fn start_logging(command: &Command) {
    // The demo tells its own story, which the server's log would only repeat.
    let default = if matches!(command, Command::Demo(_)) {
        "warn"
    } else {
        "warn,crashcase=info"
    };
    logging::start(
        default,
        matches!(command, Command::Serve(_) | Command::Worker(_)),
    );
}

/// Prints a command's data and a newline. Unlike `println!`, it does not panic when `head` closes the pipe.
fn print_data(data: impl std::fmt::Display) -> Result<(), Failure> {
    match writeln!(std::io::stdout().lock(), "{data}") {
        Err(error) if error.kind() != std::io::ErrorKind::BrokenPipe => {
            Err(anyhow::Error::new(error)
                .context("could not write to standard output")
                .into())
        }
        _ => Ok(()),
    }
}
