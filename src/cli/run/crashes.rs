//! From what the user typed to the crashes that are to be run.

use std::io::{Cursor, IsTerminal, Read};
use std::num::NonZeroUsize;
use std::path::Path;

use anyhow::anyhow;
use secrecy::ExposeSecret;

use super::link;
use super::remote::Remotes;
use crate::cli::{Failure, input};
use crate::config::settings::Settings;
use crate::crash::{self, Crash, Log, MOST_CRASHES, ReadError};
use crate::privacy::{Censor, Redacted};
use crate::support::text::{self, printable, shorten};

/// An input this short may be nothing but a link.
const LONGEST_LINK: u64 = 4096;

pub struct Numbered {
    /// From 1, in the order of the log.
    pub number: usize,
    pub crash: Redacted,
    pub line: usize,
    pub count: usize,
    damage: Option<text::DecodeError>,
}

pub async fn read(
    typed: &Path,
    remotes: &Remotes,
    settings: &Settings,
) -> Result<Vec<Numbered>, Failure> {
    let text = typed.to_string_lossy();
    let is_file = typed.exists() || text == "-";
    let (name, log) = match link::parse(&text) {
        Some(link) if !is_file => (
            "what the link leads to".to_owned(),
            remotes.fetch(link, &text).await?,
        ),
        _ if !is_file
            && (text.contains('\n')
                || text.contains("Traceback (")
                || text.starts_with('{')
                || text.split(' ').count() > 7) =>
        {
            (
                "the pasted text".to_owned(),
                crash::read_any(text.as_bytes()),
            )
        }
        _ if text == "-" => {
            if std::io::stdin().is_terminal() {
                eprintln!("Paste a traceback, an event or a link, and end with Ctrl-D.");
            }
            (
                "standard input".to_owned(),
                from_stream(input::open(typed)?, remotes).await?,
            )
        }
        _ => (
            format!("`{text}`"),
            from_stream(input::open(typed)?, remotes).await?,
        ),
    };
    let log = match log {
        Err(ReadError::OnlyProse(report)) => Log::of(Crash::of_prose(report.expose_secret())),
        other => other.map_err(|error| unreadable(&name, error))?,
    };
    if log.left_out > 0 {
        eprintln!(
            "note: {} tracebacks are left out, past the limit of {MOST_CRASHES} crashes or 8 MB",
            log.left_out
        );
    }
    if let Some(line) = log.unfinished {
        eprintln!("note: {}, and is left out", ReadError::Unfinished { line });
    }
    let numbered = (1..).zip(log.crashes).map(|(number, logged)| Numbered {
        number,
        crash: crate::privacy::redact(logged.crash.opened(settings)),
        line: logged.line,
        count: logged.count,
        damage: logged.damage,
    });
    Ok(numbered.collect())
}

async fn from_stream(
    mut source: Box<dyn Read>,
    remotes: &Remotes,
) -> Result<Result<Log, ReadError>, Failure> {
    let mut start = Vec::new();
    let is_whole = match source.by_ref().take(LONGEST_LINK).read_to_end(&mut start) {
        Ok(length) => length < LONGEST_LINK as usize,
        Err(error) => return Ok(Err(error.into())),
    };
    let text = text::decode(&start)
        .ok()
        .filter(|_| is_whole)
        .unwrap_or_default();
    Ok(match link::parse(&text) {
        Some(link) => remotes.fetch(link, &text).await?,
        // A terminal would wait for a second Ctrl-D.
        None if is_whole => crash::read_any(&start[..]),
        None => crash::read_any(Cursor::new(start).chain(source)),
    })
}

pub fn unreadable(name: &str, error: ReadError) -> Failure {
    let hint = error.hint();
    Failure::input(anyhow!(error).context(format!("could not read a crash from {name}"))).hint(hint)
}

/// With several crashes and no choice, lists them and stops.
pub fn choose(
    mut crashes: Vec<Numbered>,
    pick: Option<NonZeroUsize>,
    all: bool,
) -> Result<Vec<Numbered>, Failure> {
    let count = crashes.len();
    if pick.map_or(count > 1 && !all, |pick| pick.get() > count) {
        crashes
            .iter()
            .for_each(|crash| eprintln!("{}", crash.heading()));
        let problem = match pick {
            Some(pick) => anyhow!("there is no crash {pick}: the last is {count}"),
            None => anyhow!("the input holds {count} different crashes"),
        };
        return Err(Failure::input(problem).hint("run one with --pick N, or each with --all"));
    }
    crashes.retain(|crash| pick.is_none_or(|pick| crash.number == pick.get()));
    match crashes
        .iter_mut()
        .find_map(|crash| Some((crash.number, crash.damage.take()?)))
    {
        Some((number, damage)) => Err(unreadable(&format!("traceback {number}"), damage.into())),
        None => Ok(crashes),
    }
}

impl Numbered {
    pub fn heading(&self) -> String {
        let exceptions = &self.crash.exceptions;
        let exception = exceptions
            .iter()
            .rfind(|exception| !exception.is_group)
            .or(exceptions.last());
        let said = exception.map(|it| {
            format!(
                "{}: {}",
                it.type_name,
                Censor::new(&self.crash, []).message(it.message.lines().next().unwrap_or_default())
            )
        });
        let frames = exception.map_or(&[][..], |exception| &exception.frames);
        let is_own = |frame: &&crash::Frame| {
            !frame.path.contains("-packages/") && !frame.path.contains("/lib/python")
        };
        let frame = frames.iter().rfind(is_own).or(frames.last());
        let place = frame.map(|it| {
            format!(
                "{}:{} in {}, ",
                shorten(&it.path, 200),
                it.line,
                shorten(&it.function, 60)
            )
        });
        let times = if self.count == 1 {
            "once, at".to_owned()
        } else {
            format!("{} times, first at", self.count)
        };
        let said = shorten(said.unwrap_or_default().trim_end_matches([':', ' ']), 100);
        printable(&format!(
            "{:>3}. {said}\n     {}seen {times} line {}",
            self.number,
            place.unwrap_or_default(),
            self.line
        ))
    }
}
