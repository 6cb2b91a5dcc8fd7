//! Visits every text of a crash that may hold personal data, with what its surroundings say about it.
//!
//! Paths, modules, functions, exception types and package versions name code, and are never visited.

use serde_json::{Map, Value};

use super::names::{self, Label, Scope};
use super::tables::Layouts;
use crate::crash::recording::Attachment;
use crate::crash::{Crash, Cut, Frame, Request};

#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub enum Syntax {
    #[default]
    Plain,
    Repr,
    /// A line of the program.
    Source,
    /// A key of a mapping.
    Key,
}

#[derive(Debug, Clone, Copy, Default)]
pub struct Place {
    pub syntax: Syntax,
    /// What the name that the text stands under says.
    pub label: Option<Label>,
    pub scope: Scope,
}

impl Place {
    fn of(syntax: Syntax) -> Self {
        Self {
            syntax,
            ..Self::default()
        }
    }

    fn under(self, name: &str) -> Self {
        let (own, inherited) = (
            names::label(name, self.scope),
            self.label.and_then(Label::inherited),
        );
        // The `user` among credentials may be a key.
        let is_weaker = |own: &Label| {
            matches!(own, Label::Role | Label::Street) && inherited == Some(Label::Token)
        };
        Self {
            label: own.filter(|own| !is_weaker(own)).or(inherited),
            ..self
        }
    }
}

/// The order is the same on every call, and numbers the stand-ins.
pub fn texts(crash: &mut Crash, layouts: &Layouts, visit: &mut dyn FnMut(&mut String, Place)) {
    let mut walker = Walker { layouts, visit };
    let plain = Place::default();
    for exception in &mut crash.exceptions {
        (walker.visit)(&mut exception.message, plain);
        exception
            .frames
            .iter_mut()
            .for_each(|frame| walker.frame(frame));
    }
    if let Some(request) = &mut crash.request {
        walker.request(request);
    }
    if let Some(task) = &mut crash.task {
        walker.value(&mut task.args, plain);
        walker.value(&mut task.kwargs, plain);
    }
    if let Some(log) = &mut crash.log {
        (walker.visit)(&mut log.message, plain);
        walker.value(&mut log.params, plain);
    }
    for crumb in &mut crash.breadcrumbs {
        crumb
            .message
            .iter_mut()
            .for_each(|message| (walker.visit)(message, plain));
        walker.map(&mut crumb.data, plain);
    }
    crash
        .transaction
        .iter_mut()
        .for_each(|transaction| (walker.visit)(transaction, plain));
    if let Attachment::Open(recording) = &mut crash.attachment {
        for (name, value) in recording.values_mut() {
            walker.value(value, Place::of(Syntax::Repr).under(name));
        }
    }
}

struct Walker<'a> {
    layouts: &'a Layouts,
    visit: &'a mut dyn FnMut(&mut String, Place),
}

impl Walker<'_> {
    fn frame(&mut self, frame: &mut Frame) {
        let place = Place {
            scope: Scope::of(frame),
            ..Place::of(Syntax::Repr)
        };
        let key_is_lookup = names::key_is_lookup(frame);
        for (name, value) in &mut frame.locals {
            self.value(
                value,
                if name == "key" && key_is_lookup {
                    place
                } else {
                    place.under(name)
                },
            );
        }
        self.cuts(&mut frame.cuts);
        for line in frame
            .lines_before
            .iter_mut()
            .chain(&mut frame.line_text)
            .chain(&mut frame.lines_after)
        {
            (self.visit)(line, Place::of(Syntax::Source));
        }
    }

    fn request(&mut self, request: &mut Request) {
        let plain = Place::default();
        (self.visit)(&mut request.url, plain);
        let cookie = Place {
            label: Some(Label::Token),
            ..plain
        };
        let query = Place {
            scope: Scope::Query,
            ..plain
        };
        for (pairs, place) in [
            (&mut request.query, query),
            (&mut request.headers, plain),
            (&mut request.cookies, cookie),
        ] {
            for (name, value) in pairs {
                (self.visit)(value, place.under(name));
                (self.visit)(name, Place::of(Syntax::Key));
            }
        }
        self.value(&mut request.body, plain);
        self.cuts(&mut request.cuts);
    }

    /// Their paths are made of keys, and must follow those.
    fn cuts(&mut self, cuts: &mut [Cut]) {
        cuts.iter_mut()
            .flat_map(|cut| &mut cut.path)
            .for_each(|key| (self.visit)(key, Place::of(Syntax::Key)));
    }

    fn value(&mut self, value: &mut Value, place: Place) {
        match value {
            Value::String(text) => (self.visit)(text, place),
            Value::Number(number) => {
                let original = number.to_string();
                let mut text = original.clone();
                (self.visit)(
                    &mut text,
                    Place {
                        syntax: Syntax::Repr,
                        ..place
                    },
                );
                if text != original {
                    *value = text.parse().map_or(Value::String(text), Value::Number);
                }
            }
            Value::Array(items) => self.items(items, place),
            Value::Object(map) => self.map(map, place),
            Value::Null | Value::Bool(_) => {}
        }
    }

    fn items(&mut self, items: &mut [Value], place: Place) {
        let length = items.len();
        let name_of_pair = match items {
            [Value::String(name), _] => {
                names::label(name.trim_start_matches("b'"), place.scope).map(Label::guessed)
            }
            _ => None,
        };
        for (index, item) in items.iter_mut().enumerate() {
            let label = name_of_pair
                .filter(|_| index == 1)
                .or(place.label)
                .or(self.layouts.label(length, index));
            self.value(item, Place { label, ..place });
        }
    }

    fn map(&mut self, map: &mut Map<String, Value>, place: Place) {
        for (mut key, mut value) in std::mem::take(map) {
            self.value(&mut value, place.under(&key));
            (self.visit)(&mut key, Place::of(Syntax::Key));
            map.insert(key, value);
        }
    }
}
