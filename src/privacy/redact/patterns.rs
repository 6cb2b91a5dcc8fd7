//! Finds e-mail and IP addresses by their form.

use std::net::{Ipv4Addr, Ipv6Addr};
use std::sync::LazyLock;

use regex::Regex;

use super::names::Label;
use super::walk::{Place, Syntax};
use super::{Find, Kind, is_cut, pattern};

static IPV4: LazyLock<Regex> = LazyLock::new(|| pattern(r"[0-9]+(?:\.[0-9]+){3,}"));
static IPV6: LazyLock<Regex> =
    LazyLock::new(|| pattern(r"[23][0-9a-fA-F]{3}(?::[0-9a-fA-F]{0,4}){2,7}"));

/// `logo@2x.png` is no address.
const FILE_ENDINGS: [&str; 12] = [
    "png", "jpg", "jpeg", "gif", "svg", "webp", "js", "css", "json", "html", "service", "txt",
];
const MAX_EMAIL_PART: usize = 255;

pub fn find(text: &str, place: Place) -> Vec<Find> {
    let emails = text
        .match_indices('@')
        .filter_map(|(at, _)| email(text, at, place.syntax));
    let mut finds: Vec<_> = emails.collect();
    if place.label != Some(Label::Harmless) {
        let version_4 = IPV4
            .find_iter(text)
            .filter(|found| is_personal_ipv4(found.as_str(), &text[..found.start()]));
        let version_6 = IPV6
            .find_iter(text)
            .filter(|found| found.as_str().parse::<Ipv6Addr>().is_ok());
        let addresses = version_4.chain(version_6.filter(|found| !found.as_str().ends_with("::")));
        let addresses =
            addresses.filter(|found| !text[..found.start()].ends_with(char::is_alphanumeric));
        finds.extend(addresses.map(|found| Find {
            kind: Kind::Address,
            span: found.range(),
        }));
    }
    finds
}

fn email(text: &str, at: usize, syntax: Syntax) -> Option<Find> {
    let in_mailbox = |character: char| character.is_alphanumeric() || "._+-'".contains(character);
    let run = text[..at]
        .char_indices()
        .rev()
        .take(MAX_EMAIL_PART)
        .take_while(|(_, found)| in_mailbox(*found));
    let mut mailbox = &text[run.last()?.0..at];
    // An apostrophe belongs to the address only as in `o'neil`; any other opens a string, perhaps after a `b`.
    if let Some((head, tail)) = mailbox.rsplit_once('\'') {
        let initial = head
            .rsplit(|character: char| !character.is_alphanumeric())
            .next()
            .unwrap_or_default();
        let is_name = matches!(initial, "o" | "O" | "d" | "D");
        mailbox = if is_name {
            &mailbox[head.rfind('\'').map_or(0, |quote| quote + 1)..]
        } else {
            tail
        };
    }
    let start = at - mailbox.trim_start_matches(['.', '-', '+']).len();

    let rest = text[at..].strip_prefix("@@").unwrap_or(&text[at + 1..]);
    let in_domain = |character: char| character.is_alphanumeric() || ".-".contains(character);
    let length: usize = rest
        .chars()
        .take(MAX_EMAIL_PART)
        .take_while(|found| in_domain(*found))
        .map(char::len_utf8)
        .sum();
    let domain = rest[..length]
        .split("...")
        .next()?
        .trim_end_matches(['.', '-']);
    let end = text.len() - rest.len() + domain.len();

    let is_ending = |ending: &str| {
        ending.len() > 1
            && ending.chars().all(char::is_alphabetic)
            && !FILE_ENDINGS.contains(&ending)
    };
    let has_domain = domain
        .rsplit_once('.')
        .is_some_and(|(_, ending)| is_ending(ending) || ending.starts_with("xn--"));
    let before = &text[..start];
    let nearby = &before[before.ceil_char_boundary(before.len().saturating_sub(MAX_EMAIL_PART))..];
    let is_url_login = nearby
        .rsplit_once("://")
        .is_some_and(|(_, login)| !login.contains(['/', '?', ' ', '\'', '"', '\n']));
    // Outside a string or a comment, `a@b.c` multiplies matrices.
    let is_code = syntax == Syntax::Source && !nearby.contains(['\'', '"', '#', '<', ':']);
    let is_email = start < at && (has_domain || is_cut(&text[end..])) && &text[start..at] != "git";
    (is_email && !is_url_login && !is_code).then_some(Find {
        kind: Kind::Email,
        span: start..end,
    })
}

/// Private, loopback and network addresses name machines, not people, and code often branches on them.
fn is_personal_ipv4(found: &str, before: &str) -> bool {
    let Ok(address) = found.parse::<Ipv4Addr>() else {
        return false;
    };
    let octets = address.octets();
    let is_machine = address.is_private()
        || address.is_loopback()
        || address.is_link_local()
        || octets[0] >= 224;
    let last_word = |text: &'_ str| {
        let word: Vec<_> = text
            .chars()
            .rev()
            .take(20)
            .take_while(char::is_ascii_alphabetic)
            .collect();
        word.into_iter().rev().collect::<String>()
    };
    let is_version = octets.iter().all(|octet| *octet < 10)
        || ["==", ">=", "<=", "~="]
            .iter()
            .any(|operator| before.ends_with(operator))
        || before
            .strip_suffix('/')
            .is_some_and(|product| last_word(product).starts_with(char::is_uppercase))
        || last_word(before.trim_end_matches([' ', '=', ':', '\'', '"', '(', '_']))
            .eq_ignore_ascii_case("version");
    !is_machine && !is_version && octets[0] != 0 && octets[3] != 0
}
