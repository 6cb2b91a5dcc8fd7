//! What a variable's, field's or column's name says about its value.
//!
//! The last word counts: `billing_phone` is a phone number, while `phone_type` and `token_count` are nothing.

use std::sync::LazyLock;

use regex::Regex;
use serde_json::Value;

use super::pattern;
use crate::crash::Frame;

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Label {
    Card,
    Iban,
    Identity,
    Phone,
    /// Such as `to` or `contact`: a phone number, if it is written like one.
    Contact,
    Email,
    Person,
    /// Such as `customer` or a bare `name`: a person's name, if it is written like one.
    Role,
    Street,
    /// Such as `notes` or `comment`: anything personal, if it is prose.
    Note,
    /// Any text under it is a secret.
    Secret,
    /// A secret unless it reads like a name in a program.
    Key,
    /// A secret only if it looks random, since parsers have tokens too.
    Token,
    /// A secret if it is four or more digits, since circuits have pins too.
    Pin,
    /// `user:password`, from a Basic authorization.
    Login,
    /// An id, a time or a version, however much it looks like a card number or an IP address.
    Harmless,
}

impl Label {
    /// For a label that only the value's position suggests.
    pub fn guessed(self) -> Self {
        match self {
            Self::Secret | Self::Key => Self::Token,
            other => other,
        }
    }

    /// For the fields of a mapping that has this label.
    pub fn inherited(self) -> Option<Self> {
        (!matches!(self, Self::Harmless | Self::Person | Self::Role)).then(|| self.guessed())
    }
}

/// What the code around a value does, which decides what a bare `key` or `name` is.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub enum Scope {
    #[default]
    Ordinary,
    HoldsToken,
    /// A URL's, where a signature or a code opens the link.
    Query,
    Signs,
    HandlesPhones,
    /// A token's payload.
    Claims,
}

const SIGNING_CODE: &str = "jwt jws jwe jwk jose hmac sign unsign signing signer signature encrypt decrypt fernet cipher totp hotp";
const PHONE_CODE: &str = "phone phones phonenumber phonenumbers sms dial e164 msisdn";
const SIGNING_LOCALS: &str = "jwt jws jwe hmac signer signing_input digestmod cipher ciphertext";

/// A `key` that is compared in constant time or with a setting, or that comes from a header.
static CHECKS_KEY: LazyLock<Regex> = LazyLock::new(|| {
    pattern(
        r"(?:compare_digest|time_compare)\(.*\bkey\b|\bkey = .*(?:headers|META)|\bkey [!=]= .*(?:settings|config)",
    )
});

impl Scope {
    pub fn of(frame: &Frame) -> Self {
        let code = [frame.module.as_deref().unwrap_or_default(), &frame.function];
        let holds_jwt = |value: &Value| value.as_str().is_some_and(|text| text.contains("'eyJ"));
        let calls = |line: &String| ["hmac.", "jwt."].iter().any(|module| line.contains(module));
        if code
            .into_iter()
            .flat_map(words)
            .any(|word| among(&word, SIGNING_CODE))
            || frame
                .locals
                .iter()
                .any(|(name, value)| among(name, SIGNING_LOCALS) || holds_jwt(value))
            || frame.line_text.iter().any(calls)
            || frame
                .lines_before
                .iter()
                .chain(&frame.line_text)
                .any(|line| CHECKS_KEY.is_match(line))
        {
            Self::Signs
        } else if frame.locals.keys().any(|name| {
            words(name)
                .last()
                .is_some_and(|last| among(last, "token signature"))
        }) {
            Self::HoldsToken
        } else if code
            .into_iter()
            .flat_map(words)
            .any(|word| among(&word, PHONE_CODE))
        {
            Self::HandlesPhones
        } else {
            Self::Ordinary
        }
    }
}

/// Whether the frame's `key` is one of a mapping's keys, and so no secret.
pub fn key_is_lookup(frame: &Frame) -> bool {
    let key = frame
        .locals
        .get("key")
        .and_then(Value::as_str)
        .map(|repr| repr.trim_matches('\''));
    key.is_some_and(|key| frame.locals.values().any(|value| value.get(key).is_some()))
        || frame
            .line_text
            .as_deref()
            .is_some_and(|line| line.contains("[key]"))
}

/// Words that say nothing of what the value is.
const NEUTRAL_ENDINGS: &str = "value values raw str string text bytes digits list hash hashed b64 base64 hex pem \
    e164 normalized formatted clean input confirm confirmation repeat again old new header home work";
const NUMBER_WORDS: &str = "number numbers no nr num";
const ROLES: &str = "applicant attendee author beneficiary borrower buyer candidate client consignee customer doctor \
    driver employee guest holder landlord learner member owner passenger patient payee payer person profile seller \
    student subscriber teacher tenant user";
const NOTES: &str = "note comment remark instruction memo bio biography feedback complaint symptom diagnosis allergies";
const NAME_KINDS: &str = "account billing contact display legal real recipient sender shipping";
const SECRET_KEY_KINDS: &str = "api secret private signing sign access encryption hmac jwt auth master license licence \
    client app session webhook shared crypto aes fernet subscription consumer service admin";
/// Keys that find something rather than unlock it.
const LOOKUP_KEY_KINDS: &str = "primary foreign unique idempotency cache redis lock sort partition routing row object s \
    storage file dedup dedupe group lookup index public";

pub fn label(name: &str, scope: Scope) -> Option<Label> {
    if name.len() > 80 {
        return None;
    }
    let mut words = words(name);
    let mut is_number = false;
    while let [_, .., last] = &words[..]
        && (among(last, NEUTRAL_ENDINGS) || among(last, NUMBER_WORDS))
    {
        is_number |= among(last, NUMBER_WORDS);
        words.pop();
    }
    let last = words.pop()?;
    let before = words.pop().unwrap_or_default();
    let is = |list| {
        among(&last, list)
            || last
                .strip_suffix('s')
                .is_some_and(|singular| among(singular, list))
    };
    let after = |list| among(&before, list);

    Some(match () {
        () if is(
            "password passwd pwd passphrase passcode secret apikey secretkey privatekey otp cvv cvc",
        ) || (is("pass") && after("db smtp user admin mail"))
            || (is("key") && after(SECRET_KEY_KINDS))
            || (is("token")
                && after(
                    "access refresh auth api bearer session csrf reset secret bot private oauth",
                ))
            || (is("code") && after("security verification recovery otp mfa pin"))
            || is("authorization") =>
        {
            Label::Secret
        }
        () if is("key") && before.is_empty() && scope == Scope::Signs => Label::Secret,
        () if is("key")
            && before.is_empty()
            && matches!(scope, Scope::HoldsToken | Scope::Query) =>
        {
            Label::Key
        }
        () if is("key") && !before.is_empty() && !after(LOOKUP_KEY_KINDS) => {
            // Capitals mark a setting, such as `MAPS_KEY`.
            if name.contains(char::is_lowercase) {
                Label::Token
            } else {
                Label::Key
            }
        }
        () if is("credential") => Label::Key,
        () if is("pin") => Label::Pin,
        () if scope == Scope::HandlesPhones
            && is("number raw value text digits cleaned national local") =>
        {
            Label::Phone
        }
        () if is("signature") && scope == Scope::Signs => Label::Token,
        () if is("sig signature code ticket") && scope == Scope::Query => Label::Token,
        () if is("token jwt bearer auth cookie session sessionid sid csrftoken")
            || (is("id") && after("session")) =>
        {
            Label::Token
        }
        () if is(
            "phone telephone tel mobile cellphone msisdn fax whatsapp phonenumber telefon telefono telefoon gsm",
        ) || is("landline telefonnummer telefoonnummer téléphone teléfono mobil handy")
            || (is_number && is("cell contact sms caller to from national")) =>
        {
            Label::Phone
        }
        () if is("to recipient contact cell sms caller callee destination sender") => {
            Label::Contact
        }
        () if is("iban") => Label::Iban,
        () if is("card pan cardnumber creditcard ccnum") || (is_number && is("cc")) => Label::Card,
        () if is(
            "ssn bsn nino personnummer cpf aadhaar pesel passport rfid imei imsi iccid policy mrn",
        ) || (is("tag uid") && after("id rfid nfc card badge"))
            || (is("id") && after("tax national taxpayer"))
            || (is_number
                && is(
                    "account acct security insurance license licence tax identity nhs patient member membership",
                ))
            || (is("account") && after("bank debit")) =>
        {
            Label::Identity
        }
        () if is("email mail") || (is("address") && after("email mail")) => Label::Email,
        () if is("surname firstname lastname cardholder")
            || (is("name")
                && after(
                    "first last middle given family maiden full holder cardholder patient",
                ))
            || (is("holder") && after("card account"))
            || (scope == Scope::Claims && is("name nickname username")) =>
        {
            Label::Person
        }
        () if is(ROLES)
            || (is("name") && (before.is_empty() || after(ROLES) || after(NAME_KINDS))) =>
        {
            Label::Role
        }
        () if is("street address addr") || (is("line") && after("address street")) => Label::Street,
        () if is(NOTES)
            || (is("message request") && (after("gift personal special") || after(ROLES))) =>
        {
            Label::Note
        }
        () if is(
            "id uuid pk version ver release at time timestamp date count amount total sku ean gtin oid",
        ) =>
        {
            Label::Harmless
        }
        () => return None,
    })
}

fn among(word: &str, list: &str) -> bool {
    list.split(' ').any(|listed| listed == word)
}

/// The lowercase words of `snake_case`, `camelCase` or `Header-Case`, without a count such as the 2 of `phone2`.
fn words(name: &str) -> Vec<String> {
    let mut spaced = String::new();
    let mut after_lowercase = false;
    for character in name.chars() {
        if after_lowercase && character.is_uppercase() {
            spaced.push(' ');
        }
        after_lowercase = character.is_lowercase();
        spaced.extend(character.to_lowercase());
    }
    let uncounted = |word: &'_ str| match word {
        "e164" | "b64" | "base64" => word.to_owned(),
        _ => word
            .trim_end_matches(|character: char| character.is_ascii_digit())
            .to_owned(),
    };
    spaced
        .split(|character: char| !character.is_alphanumeric())
        .map(uncounted)
        .filter(|word| !word.is_empty())
        .collect()
}
