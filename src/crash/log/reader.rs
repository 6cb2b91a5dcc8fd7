//! One reader for each shape of traceback, which is fed its lines.

use super::Step;
use super::headfirst::Headfirst;
use super::ipython::Session;
use super::markdown::Markdown;
use super::pytest::Failure;
use super::traceback::Traceback;
use crate::crash::Crash;

pub enum Reader {
    Traceback(Box<Traceback>),
    Headfirst(Box<Headfirst>),
    Pytest(Box<Failure>),
    Ipython(Box<Session>),
    Markdown(Box<Markdown>),
}

impl Reader {
    pub fn feed(&mut self, prefix: &str, line: &str) -> Step {
        match self {
            Self::Traceback(reader) => reader.feed(prefix, line),
            Self::Headfirst(reader) => reader.feed(prefix, line),
            Self::Pytest(reader) => reader.feed(line),
            Self::Ipython(reader) => reader.feed(line),
            Self::Markdown(reader) => reader.feed(line),
        }
    }

    /// It has a header and nothing else.
    pub fn is_waiting(&self) -> bool {
        match self {
            Self::Traceback(reader) => reader.is_waiting(),
            Self::Headfirst(reader) => reader.is_waiting(),
            _ => false,
        }
    }

    /// `known` is what the lines above it told. Absent where it ends before its exception.
    pub fn finish(self, mut known: Crash) -> Option<Crash> {
        let above = known.request.take();
        known.exceptions = match self {
            Self::Traceback(reader) if reader.is_cut_off() => return None,
            Self::Ipython(reader) if reader.is_cut_off() => return None,
            Self::Traceback(reader) => {
                known.request = reader.request(above);
                reader.finish()
            }
            Self::Headfirst(reader) => reader.finish(),
            Self::Pytest(reader) => reader.finish(),
            Self::Ipython(reader) => reader.finish(),
            Self::Markdown(reader) => return Some(reader.finish()),
        };
        Some(known)
    }
}
