//! Finds credentials by their form: providers' keys, signed tokens, private keys and passwords in URLs.

use std::ops::Range;
use std::sync::LazyLock;

use base64::Engine;
use base64::alphabet::URL_SAFE;
use base64::engine::GeneralPurpose;
use base64::engine::general_purpose::NO_PAD;
use regex::Regex;

use super::names::{Label, Scope};
use super::walk::Place;
use super::{Find, Kind, pattern};

/// What a key starts with. Code tells keys apart by it, so it stays.
const KEY_PREFIX: &str = "[a-z]{2,8}_(?:live|test|prod)_|whsec_|gh[pousr]_|github_pat_|glpat-|xox[abeprs]-|sntry[su]_|\
    shp(?:at|ss|ca)_|sk-(?:proj-|ant-)?|pypi-|npm_|hf_|SG\\.|AKIA|ASIA|AIza|ya29\\.";

static PREFIX: LazyLock<Regex> = LazyLock::new(|| {
    pattern(&format!(
        "^(?:(?i-u:bearer|token|basic|apikey) +)?(?:{KEY_PREFIX})?"
    ))
});
static KEY: LazyLock<Regex> = LazyLock::new(|| {
    pattern(&format!(
        r"(?-u:\b)(?:(?:Bearer|Token) +(?:{KEY_PREFIX})?|{KEY_PREFIX}|hooks\.slack\.com/services/[A-Z0-9/]+/)([A-Za-z0-9_-]{{8,}}(?:[./+][A-Za-z0-9_-]{{16,}})*)"
    ))
});
static URL_LOGIN: LazyLock<Regex> = LazyLock::new(|| {
    pattern(r#"://(?:[^ \n/:'"]*:([^ \n/'"]+|[^ \n'"@0-9][^ \n'"@]*)|([A-Za-z0-9_-]{20,}))@"#)
});
static PRIVATE_KEY: LazyLock<Regex> =
    LazyLock::new(|| pattern(r"-----BEGIN [A-Z ]*PRIVATE KEY-----([A-Za-z0-9+/= \r\n]+)"));
static SIGNED: LazyLock<Regex> = LazyLock::new(|| {
    pattern(
        r"eyJ[A-Za-z0-9_=-]+(?:\.[A-Za-z0-9_=-]+\.([A-Za-z0-9_-]+)|:[A-Za-z0-9]+:([A-Za-z0-9_-]{20,}))",
    )
});
static BASE64: LazyLock<Regex> =
    LazyLock::new(|| pattern(r"(?-u:\b)(?:(eyJ[A-Za-z0-9_-]{5,})|Basic ([A-Za-z0-9+/]{6,}))"));

const LENIENT_BASE64: GeneralPurpose =
    GeneralPurpose::new(&URL_SAFE, NO_PAD.with_decode_allow_trailing_bits(true));

pub fn find(text: &str) -> Vec<Find> {
    if text.len() < 10 {
        return Vec::new();
    }
    let is_key = |span: &Range<usize>| {
        let body = &text[span.clone()];
        let is_unmistakable = ["k_live_", "k_test_", "whsec_"]
            .iter()
            .any(|prefix| text[..span.start].ends_with(prefix))
            && !body.contains('_');
        let has = |class: fn(&u8) -> bool| body.as_bytes().iter().any(class);
        // `run_test_with_2_workers` is a name.
        let has_long_word = body.split(['_', '-']).any(|word| word.len() >= 8);
        is_unmistakable
            || (has_long_word
                && (has(u8::is_ascii_digit) || (has(u8::is_ascii_uppercase) && body.len() >= 16)))
    };
    let keys = groups(&KEY, text).filter(is_key);
    let passwords = groups(&URL_LOGIN, text).filter(|span| !is_placeholder(&text[span.clone()]));
    let secrets = keys.chain(passwords).chain(groups(&PRIVATE_KEY, text));
    let signatures = groups(&SIGNED, text).map(|span| Find {
        kind: Kind::Signature,
        span,
    });
    signatures
        .chain(secrets.map(|span| Find {
            kind: Kind::Secret,
            span,
        }))
        .collect()
}

/// For each match, the first group that took part.
fn groups<'a>(pattern: &'a Regex, text: &'a str) -> impl Iterator<Item = Range<usize>> + 'a {
    pattern
        .captures_iter(text)
        .filter_map(|groups| Some(groups.iter().skip(1).flatten().next()?.range()))
}

/// The length of the scheme and the provider's prefix that a secret starts with.
pub fn prefix_length(secret: &str) -> usize {
    PREFIX.find(secret).map_or(0, |prefix| prefix.end())
}

/// Whether it only marks where a value was or will be.
pub fn is_placeholder(value: &str) -> bool {
    let is_wrapped = |open, close| value.starts_with(open) && value.ends_with(close);
    value.contains(crate::crash::FILTERED)
        || matches!(
            value,
            "None" | "True" | "False" | "null" | "true" | "false" | "NULL" | "%s"
        )
        || [("{", "}"), ("${", "}"), ("<", ">"), ("%(", ")s")]
            .into_iter()
            .any(|(open, close)| is_wrapped(open, close))
        || !value.contains(char::is_alphanumeric)
}

/// A run of base64 that holds text: a token's header or payload, or a Basic authorization.
pub struct Encoded {
    pub span: Range<usize>,
    pub decoded: String,
    pub place: Place,
    bytes: Vec<u8>,
}

impl Encoded {
    /// The run with `decoded` exchanged for a text of the same length; nothing where the two are equal.
    pub fn encode(&self, replaced: &str) -> String {
        if replaced == self.decoded {
            return String::new();
        }
        let broken_tail = &self.bytes[self.decoded.len()..];
        let encoded = LENIENT_BASE64.encode([replaced.as_bytes(), broken_tail].concat());
        if self.place.label == Some(Label::Login) {
            encoded.replace('-', "+").replace('_', "/")
        } else {
            encoded
        }
    }
}

/// In order of position.
pub fn encoded(text: &str) -> Vec<Encoded> {
    let decode = |span: Range<usize>| {
        // A run that was cut off may end within a byte, or within a character.
        let span = span.start..span.end - usize::from(span.len() % 4 == 1);
        let bytes = LENIENT_BASE64
            .decode(text[span.clone()].replace('+', "-").replace('/', "_"))
            .ok()?;
        let decoded = bytes.utf8_chunks().next()?.valid().to_owned();
        let is_json = decoded.starts_with('{');
        let place = if is_json {
            Place {
                scope: Scope::Claims,
                ..Place::default()
            }
        } else {
            Place {
                label: Some(Label::Login),
                ..Place::default()
            }
        };
        (is_json || decoded.contains(':')).then_some(Encoded {
            span,
            decoded,
            place,
            bytes,
        })
    };
    groups(&BASE64, text).filter_map(decode).collect()
}
