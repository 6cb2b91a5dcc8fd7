//! Finds the tokens in links that open something for whoever holds them: an invoice, a password reset, a webhook.

use std::sync::LazyLock;

use regex::Regex;

use super::{Find, Kind, pattern};

static PATH: LazyLock<Regex> = LazyLock::new(|| pattern(r#"https?://[^/\s'"]+(/[^\s'"?<>]+)"#));
/// A prefix such as `doc_` stays, since code tells tokens apart by it.
static SEGMENT: LazyLock<Regex> =
    LazyLock::new(|| pattern(r"((?:[a-z]{2,8}_)*)([A-Za-z0-9_-]{8,})"));
static API: LazyLock<Regex> = LazyLock::new(|| pattern(r"^(?:/api)?/v[0-9]"));
static GRANTS: LazyLock<Regex> = LazyLock::new(|| {
    pattern("activat|confirm|download|hook|invit|login|magic|reset|share|token|unsubscribe|verif")
});

/// A shorter segment counts only where the path tells that it grants something.
const SHORTEST_TOKEN: usize = 16;

pub fn find(text: &str) -> Vec<Find> {
    let mut finds = Vec::new();
    for path in PATH.captures_iter(text).filter_map(|groups| groups.get(1)) {
        let grants_access = GRANTS.is_match(path.as_str());
        let is_api_call = API.is_match(path.as_str());
        for groups in SEGMENT.captures_iter(path.as_str()) {
            let body = groups.get(2).expect("not optional");
            let is_object_id = is_api_call && !grants_access && !groups[1].is_empty();
            let is_token =
                body.len() >= SHORTEST_TOKEN && looks_random(body.as_str()) && !is_object_id;
            if is_token || (grants_access && body.as_str().split(['-', '_']).any(is_code)) {
                finds.push(Find {
                    kind: Kind::Secret,
                    span: path.start() + body.start()..path.start() + body.end(),
                });
            }
        }
    }
    finds
}

/// Letters and digits, mixed. A UUID's last group is one too.
fn is_code(word: &str) -> bool {
    let is_turn = |pair: &&[u8]| pair[0].is_ascii_digit() != pair[1].is_ascii_digit();
    word.len() >= 8 && word.as_bytes().windows(2).filter(is_turn).count() >= 3
}

/// Random base64 has such a turn at almost every second character, and a name only between its words.
fn looks_random(word: &str) -> bool {
    let is_turn = |pair: &&[u8]| {
        let is_plain = pair.iter().all(u8::is_ascii_alphanumeric);
        (is_plain && pair[0].is_ascii_digit() != pair[1].is_ascii_digit())
            || (pair[0].is_ascii_lowercase() && pair[1].is_ascii_uppercase())
    };
    let has_both_cases = word.contains(char::is_uppercase) && word.contains(char::is_lowercase);
    has_both_cases && word.as_bytes().windows(2).filter(is_turn).count() * 4 >= word.len()
}
