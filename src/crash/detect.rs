//! Reads whatever a person has at hand, and tells an event from a log by its content.

use std::io::Read;
use std::sync::LazyLock;

use regex::Regex;

use super::log::{self, Log};
use super::{Crash, MAX_EVENT_BYTES, ReadError};
use crate::support::text;

const LONGEST_PROSE: usize = 64 << 10;

static TIME: LazyLock<Regex> =
    LazyLock::new(|| Regex::new(r"^.{0,40}\d\d:\d\d:\d\d").expect("a fixed pattern"));

/// An event is a log of one crash.
pub fn read_any(mut source: impl Read) -> Result<Log, ReadError> {
    let mut start = Vec::new();
    source
        .by_ref()
        .take(MAX_EVENT_BYTES as u64 + 1)
        .read_to_end(&mut start)?;
    let event = super::read(&start).or_else(|error| event_amid_text(&start).ok_or(error));
    let has_frames = |crash: &Crash| {
        crash
            .exceptions
            .iter()
            .any(|exception| !exception.frames.is_empty())
    };
    let is_event = event
        .as_ref()
        .map_or_else(|_| is_broken_event(&start), has_frames);
    let first = start.iter().copied().find(u8::is_ascii_graphic);
    let prose = prose_in(&start);
    // A JSON log's record can pass for an event without frames, and a logged message can hold a traceback.
    let log = if is_event {
        Log::default()
    } else {
        log::read(std::io::Cursor::new(start).chain(source))?
    };
    match (event, log.unfinished) {
        _ if !log.crashes.is_empty() => Ok(log),
        (Ok(crash), _) => Ok(Log::of(crash)),
        (Err(_), Some(line)) => Err(ReadError::Unfinished { line }),
        (Err(error @ (ReadError::Empty | ReadError::NoEvent { .. })), _) => Err(error),
        (Err(error), _) if is_event || first == Some(b'{') => Err(error),
        (Err(_), _) => {
            Err(prose.map_or(ReadError::NoCrash, |text| ReadError::OnlyProse(text.into())))
        }
    }
}

/// A few sentences, and not a log, most of whose lines would have the time.
fn prose_in(bytes: &[u8]) -> Option<String> {
    let text = text::decode(Some(bytes).filter(|all| all.len() <= LONGEST_PROSE)?).ok()?;
    let timed = text.lines().filter(|line| TIME.is_match(line)).count();
    (text.split_whitespace().count() >= 5 && 2 * timed < text.lines().count())
        .then(|| text.to_string())
}

/// Such as one below a title, between Markdown's fences, or after the headers that `curl -i` prints.
fn event_amid_text(bytes: &[u8]) -> Option<Crash> {
    if !is_broken_event(bytes) || bytes.len() > MAX_EVENT_BYTES {
        return None;
    }
    let text = text::decode(bytes).ok()?;
    let start = ["\n{", "\r{"]
        .iter()
        .find_map(|opening| text.find(opening))
        .filter(|_| !text.starts_with('{'));
    super::read(text.get(start.unwrap_or(0)..=text.rfind('}')?)?.as_bytes()).ok()
}

/// A traceback among such an event's breadcrumbs must not be taken for its crash.
fn is_broken_event(bytes: &[u8]) -> bool {
    let start = &bytes[..bytes.len().min(1 << 20)];
    let (text, _) = text::encoding_of(start).decode_with_bom_removal(start);
    ["\"stacktrace\"", "\"frames\""]
        .iter()
        .all(|key| text.contains(key))
}
