//! What follows the frames in Django's mail to admins and on its debug page: the exception, and then the request.

use std::sync::LazyLock;

use regex::Regex;
use serde_json::Value;

use super::{Step, names, pattern, wrapping};
use crate::crash::{Exception, Request};

const MOST_PAIRS: usize = 200;

static TYPE: LazyLock<Regex> =
    LazyLock::new(|| pattern(r"^Exception Type:\s+(?<name>[\w.]+)(?: at (?<path>/.*))?$"));
static LINK: LazyLock<Regex> = LazyLock::new(|| {
    pattern(
        r"^(?:During handling of the|The) above exception \((?<message>.*?)(?:\)(?:, another exception occurred| was the direct cause of the following exception):)?$",
    )
});
static SECTION: LazyLock<Regex> = LazyLock::new(|| {
    pattern(r"^(?<name>Raised during|Request information|USER|GET|POST|FILES|COOKIES|META):")
});
static PAIR: LazyLock<Regex> =
    LazyLock::new(|| pattern(r#"^(?<name>.+?) = u?(?<quote>['"])(?<text>.*)$"#));

/// Django gives a cause's message in the link to the next exception, and its type nowhere.
pub fn cause(line: &str) -> Option<Exception> {
    let message = LINK.captures(line)?["message"].to_owned();
    Some(Exception {
        message,
        ..Exception::default()
    })
}

pub struct Report {
    pub exception: Exception,
    request: Request,
    section: String,
    pairs: usize,
}

impl Report {
    pub fn starting_with(line: &str) -> Option<Self> {
        let found = TYPE.captures(line)?;
        let url = found
            .name("path")
            .map_or("", |path| path.as_str())
            .to_owned();
        Some(Self {
            exception: names::exception(&found["name"])?,
            request: Request {
                url,
                ..Request::default()
            },
            section: String::new(),
            pairs: 0,
        })
    }

    pub fn feed(&mut self, text: &str) -> Step {
        let message = &mut self.exception.message;
        if let Some(found) = SECTION.captures(text) {
            self.section = found["name"].to_owned();
        } else if let Some(value) = text.strip_prefix("Exception Value:") {
            *message = value.trim_start()[..value
                .trim_start()
                .floor_char_boundary(names::LONGEST_MESSAGE)]
                .to_owned();
            self.section = "message".into();
        } else if text.is_empty() {
            self.section.clear();
        } else if self.section.is_empty()
            || text.starts_with("```")
            || super::OPENING.is_match(text)
        {
            return Step::Ended;
        } else if self.section == "message" && message.len() + text.len() < names::LONGEST_MESSAGE {
            *message += &format!("\n{text}");
        } else if let Some(found) = PAIR.captures(text).filter(|_| self.pairs < MOST_PAIRS) {
            let value = wrapping::unescaped(&found["text"], found["quote"].chars().next());
            let is_hidden = value.len() > 8 && value.bytes().all(|byte| byte == b'*');
            self.add(
                &found["name"],
                if is_hidden {
                    crate::crash::FILTERED.into()
                } else {
                    value
                },
            );
        }
        Step::Took
    }

    fn add(&mut self, name: &str, value: String) {
        let request = &mut self.request;
        match (self.section.as_str(), name) {
            ("GET", _) => request.query.push((name.into(), value)),
            ("POST", _) => request.body[name] = Value::String(value),
            ("COOKIES", _) => request.cookies.push((name.into(), value)),
            ("META", "REQUEST_METHOD") => request.method = value,
            ("META", _) => {
                let header = name
                    .strip_prefix("HTTP_")
                    .or((name == "CONTENT_TYPE").then_some(name));
                let Some(header) = header else { return };
                let word = |word: &str| {
                    word.chars()
                        .take(1)
                        .chain(word.to_lowercase().chars().skip(1))
                        .collect::<String>()
                };
                request
                    .headers
                    .push((Vec::from_iter(header.split('_').map(word)).join("-"), value));
            }
            _ => return,
        }
        self.pairs += 1;
    }

    /// `above` is from the lines before the traceback. Its query is whole, while the list has each name only once.
    pub fn request(&self, above: Option<Request>) -> Option<Request> {
        let (mut request, above) = (self.request.clone(), above.unwrap_or_default());
        if !above.url.is_empty() {
            request.url = above.url;
        }
        if !above.query.is_empty() {
            request.query = above.query;
        }
        if request.method.is_empty() {
            request.method = above.method;
        }
        (!request.url.is_empty()).then_some(request)
    }
}
