//! The words that belong to the program. A password that happens to be `order` must not rename every order.

use std::collections::HashSet;

use crate::crash::Crash;

const RESERVED_DOMAINS: [&str; 4] = ["example.com", "example.org", "example.net", "localhost"];

#[derive(Default)]
pub struct Vocabulary {
    words: HashSet<String>,
    domains: HashSet<String>,
}

impl Vocabulary {
    pub fn of(crash: &Crash) -> Self {
        let mut vocabulary = Self::default();
        vocabulary.add_words("None True False Filtered object");
        for exception in &crash.exceptions {
            vocabulary.add_words(&exception.type_name);
            for frame in &exception.frames {
                let names = [&frame.path, &frame.function]
                    .into_iter()
                    .chain(frame.locals.keys());
                names.for_each(|name| vocabulary.add_words(name));
                for line in frame
                    .lines_before
                    .iter()
                    .chain(&frame.line_text)
                    .chain(&frame.lines_after)
                {
                    vocabulary.add_line(line);
                }
            }
        }
        let host = crash
            .request
            .as_ref()
            .and_then(|request| Some(url::Url::parse(&request.url).ok()?.host_str()?.to_owned()));
        vocabulary
            .domains
            .extend(host.into_iter().chain(RESERVED_DOMAINS.map(str::to_owned)));
        vocabulary
    }

    pub fn has_word(&self, word: &str) -> bool {
        self.words.contains(word)
    }

    /// Whether the service runs on the domain or its code names it, and so may branch on it.
    pub fn has_domain(&self, domain: &str) -> bool {
        self.domains.contains(domain)
    }

    fn add_line(&mut self, line: &str) {
        let code = line.split('#').next().unwrap_or_default();
        for (index, part) in code.split(['\'', '"']).enumerate() {
            if index % 2 == 0 {
                self.add_words(part);
            } else if part.contains('.') {
                self.domains
                    .insert(part.trim_start_matches('@').to_lowercase());
            }
        }
    }

    fn add_words(&mut self, text: &str) {
        let words = text.split(|character: char| !character.is_alphanumeric() && character != '_');
        self.words.extend(words.map(str::to_owned));
    }
}
