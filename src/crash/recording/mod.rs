//! What the optional recorder adds to an event. Anyone can seal one, so it is as untrusted as the event: data only.

mod keys;
#[cfg(test)]
mod tests;

use std::io::Read;

use flate2::read::ZlibDecoder;
use serde::Deserialize;
use serde_json::{Map, Value};

pub use keys::{MOST_KEYS, RecorderKeys};

use super::{Crash, FILTERED};
use crate::config::settings::Settings;

const VERSION: u32 = 1;
/// Each stands for four bits. Sentry's scrubber finds nothing in them.
const MARKS: &[u8; 16] = b"!#$%&()*+,;<>?^~";
const MOST_CONTEXTS: usize = 7;
const PIECES_OF_A_CONTEXT: usize = 8;
const MOST_UNPACKED_BYTES: u64 = 1 << 20;

#[derive(Debug, Clone, Default, PartialEq)]
pub enum Attachment {
    #[default]
    None,
    Sealed(String),
    Open(Box<Recording>),
    /// Why the run goes on without it.
    Unusable(&'static str),
}

/// Every list starts with what was nearest to the crash, and every value is a repr.
#[derive(Debug, Clone, Default, PartialEq, Deserialize)]
#[serde(default)]
pub struct Recording {
    version: u32,
    #[serde(rename = "type")]
    type_name: String,
    /// What was farthest from the crash did not fit.
    pub is_cut: bool,
    frames: Vec<Locals>,
    pub rows: Vec<Value>,
    pub replies: Vec<Reply>,
    pub commands: Vec<Command>,
    /// The start of each upload and data file, as bytes.
    pub files: Vec<Value>,
    pub body: Value,
    pub session: Value,
    /// Those that the frames' functions name, with variables and constants.
    pub settings: Map<String, Value>,
}

#[derive(Debug, Clone, PartialEq, Deserialize)]
struct Locals {
    function: String,
    line: u32,
    locals: Map<String, Value>,
}

#[derive(Debug, Clone, PartialEq, Deserialize)]
pub struct Reply {
    /// Plain text.
    pub path: Value,
    pub status: Option<i64>,
    pub body: Value,
}

/// One of Redis's.
#[derive(Debug, Clone, PartialEq, Deserialize)]
pub struct Command {
    pub name: Value,
    pub key: Value,
    pub answer: Value,
}

impl Attachment {
    /// From the event's `contexts`, over which the recorder spreads it.
    pub(super) fn of(contexts: &Value) -> Self {
        let piece = |number: usize| {
            let (context, place) = (number / PIECES_OF_A_CONTEXT, number % PIECES_OF_A_CONTEXT);
            contexts[format!("crashcase_{context}")][format!("p{place}")].as_str()
        };
        let text: String = (0..MOST_CONTEXTS * PIECES_OF_A_CONTEXT)
            .map_while(piece)
            .collect();
        if text.is_empty() {
            Self::None
        } else {
            Self::Sealed(text)
        }
    }
}

impl Recording {
    /// Each value, with the name that it stands under.
    pub fn values_mut(&mut self) -> Vec<(&str, &mut Value)> {
        let locals = self.frames.iter_mut().flat_map(|frame| &mut frame.locals);
        let replies = self
            .replies
            .iter_mut()
            .flat_map(|it| [&mut it.path, &mut it.body]);
        let commands = self
            .commands
            .iter_mut()
            .flat_map(|it| [&mut it.key, &mut it.answer]);
        let others = self
            .rows
            .iter_mut()
            .chain(replies)
            .chain(commands)
            .chain(&mut self.files)
            .chain([&mut self.body, &mut self.session]);
        locals
            .chain(&mut self.settings)
            .map(|(name, value)| (name.as_str(), value))
            .chain(others.map(|value| ("", value)))
            .collect()
    }

    fn is_of(&self, crash: &Crash) -> bool {
        let is_raised = |name: &str| name.rsplit('.').next() == Some(&self.type_name);
        let mut frames = crash.exceptions.iter().flat_map(|it| &it.frames);
        let is_recorded = |frame: &super::Frame| {
            self.frames
                .iter()
                .any(|it| (&it.function, it.line) == (&frame.function, frame.line))
        };
        crash.exceptions.iter().any(|it| is_raised(&it.type_name))
            && (self.frames.is_empty() || frames.any(is_recorded))
    }
}

impl Crash {
    /// Opens its recording, if it has one. That comes before redaction, which covers the recording too.
    pub fn opened(mut self, settings: &Settings) -> Self {
        if let Attachment::Sealed(text) = &self.attachment {
            let keys =
                RecorderKeys::load(settings).map_err(|_| "the recorder's keys cannot be read");
            self.attachment = match keys.and_then(|keys| open(text, &keys)) {
                Ok(recording) if recording.is_of(&self) => Attachment::Open(recording.into()),
                Ok(_) => Attachment::Unusable("it is of another crash"),
                Err(reason) => Attachment::Unusable(reason),
            };
        }
        self
    }

    pub fn recording(&self) -> Option<&Recording> {
        match &self.attachment {
            Attachment::Open(recording) => Some(recording),
            _ => None,
        }
    }

    /// The same crash, whose frames have the recorded locals in place of the SDK's.
    pub fn with_recorded_locals(&self) -> Self {
        let mut crash = self.clone();
        let mut unused: Vec<&Locals> = self.recording().iter().flat_map(|it| &it.frames).collect();
        // Both from the innermost outward, since a recursion has one line many times.
        for frame in crash
            .exceptions
            .iter_mut()
            .rev()
            .flat_map(|it| it.frames.iter_mut().rev())
        {
            let is_it = |it: &&Locals| (&it.function, it.line) == (&frame.function, frame.line);
            let Some(at) = unused.iter().position(is_it) else {
                continue;
            };
            let mut recorded = unused.remove(at).locals.clone();
            recorded.retain(|name, it| !(is_filtered_text(it) && frame.locals.contains_key(name)));
            frame.cuts.retain(|cut| {
                !cut.path
                    .first()
                    .is_some_and(|name| recorded.contains_key(name))
            });
            frame.locals.extend(recorded);
        }
        crash
    }
}

/// The recorder leaves out more than Sentry does, so the event may have such a text whole.
fn is_filtered_text(value: &Value) -> bool {
    value.as_str().is_some_and(|repr| {
        repr.trim_start_matches('b').starts_with(['\'', '"']) && repr.contains(FILTERED)
    })
}

fn open(text: &str, keys: &RecorderKeys) -> Result<Recording, &'static str> {
    let digit = |mark: &u8| u8::try_from(MARKS.iter().position(|it| it == mark)?).ok();
    let byte = |pair: &[u8]| Some(digit(&pair[0])? << 4 | digit(pair.get(1)?)?);
    let sealed: Option<Vec<u8>> = text.as_bytes().chunks(2).map(byte).collect();
    let sealed = sealed.ok_or("it was changed on its way")?;
    let packed = keys.unseal(&sealed).ok_or(
        "it was cut short, or is sealed to another key than `crashcase key recorder` prints",
    )?;
    let json = ZlibDecoder::new(&packed[..]).take(MOST_UNPACKED_BYTES);
    let recording: Recording = serde_json::from_reader(json)
        .map_err(|_| "it is not a recording, or is larger than 1 MB")?;
    match recording.version {
        VERSION => Ok(recording),
        _ => Err("it is from a newer recorder; upgrade crashcase"),
    }
}
