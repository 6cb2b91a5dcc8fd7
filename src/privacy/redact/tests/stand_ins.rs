//! What a stand-in keeps of its original, and that it stands everywhere.

use base64::Engine;
use base64::prelude::{BASE64_STANDARD, BASE64_URL_SAFE_NO_PAD};
use proptest::prelude::*;

use super::*;
use crate::privacy::redact::checksum::{self, skeleton};
use crate::support::seeded;

#[test]
fn check_digits_stay_valid_or_invalid() {
    for (card, residue) in [
        ("'5105 1051 0510 5100'", 0),
        ("'378282246310005'", 0),
        ("'5105105105105101'", 1),
    ] {
        let stand_in = local("card_number", card);
        assert!(stand_in != card && stand_in[..5] == card[..5], "{stand_in}");
        assert_eq!(checksum::luhn(&skeleton(&stand_in)), residue);
    }
    for (iban, residue) in [
        ("'be68 5390 0754 7034'", 1),
        ("'CH9300762011623852957'", 1),
        ("'BE69539007547034'", 2),
    ] {
        let stand_in = local("a", iban);
        assert!(stand_in != iban && stand_in[..3] == iban[..3], "{stand_in}");
        assert_eq!(checksum::iban(&skeleton(&stand_in)), residue);
    }
}

#[test]
fn one_value_gets_one_stand_in_however_it_is_written() {
    let after = locals(json!({
        "a": "'BE68 5390 0754 7034'", "b": "'be68539007547034'", "c": "'BE68 5390 07...",
        "d": "'0701740635'", "e": "'+46 70-174 06 35'",
        "f": "'Jo.Berg@Mill.se'", "g": "'jo.berg@mill.se'", "h": "'mill.se'", "i": "'al@mill.se'",
    }));
    let iban = after["a"].as_str().unwrap();
    assert_eq!(after["b"], iban.replace(' ', "").to_lowercase());
    assert_eq!(after["c"], format!("{}...", &iban[..13]));
    assert_eq!(
        [&after["d"], &after["e"]],
        ["'0705550101'", "'+46 70-555 01 01'"]
    );
    assert_eq!(
        [&after["f"], &after["g"]],
        ["'Xx.Xxxa@Xxxb.se'", "'xx.xxxa@xxxb.se'"]
    );
    assert_eq!([&after["h"], &after["i"]], ["'xxxb.se'", "'xc@xxxb.se'"]);
}

#[test]
fn a_value_that_is_named_once_goes_from_everywhere() {
    let secret = "plum-Tree9";
    let crash = redacted(json!({
        "transaction": format!("/in/{secret}"),
        "exceptions": [{"message": format!("bad login {secret}!"), "frames": [{
            "line_text": format!("check(\"{secret}\")"),
            "locals": {"seen": {secret: [format!("b'{secret}'")]}},
            "cuts": [{"path": ["seen", secret], "original_length": 12}],
        }]}],
        "request": {"url": format!("https://mill.se/{secret}"), "headers": [["Referer", secret]], "body": [secret]},
        "log": {"message": secret, "params": [secret]},
        "breadcrumbs": [{"message": format!("GET '{secret}'"), "data": {"url": secret}}],
        "task": {"args": [secret], "kwargs": {"passphrase": secret}},
    }));
    assert!(!json!(*crash).to_string().contains(secret));
    assert_eq!(json!(*crash).to_string().matches("xxxx-Xxxx2").count(), 16);
    assert_eq!(
        json!(crash.replacements),
        json!([{"kind": "secret", "text": "xxxx-Xxxx2"}])
    );
}

#[test]
fn the_parts_of_a_split_key_follow_the_key() {
    let after = locals(json!({"api_key": "'m_7Hq2LpX9zz'", "parts": ["'m'", "'7Hq2LpX9zz'"]}));
    assert_eq!(
        after,
        json!({"api_key": "'x_1Xx1XxX1xa'", "parts": ["'m'", "'1Xx1XxX1xa'"]})
    );
}

#[test]
fn a_bare_number_is_a_phone_number_where_code_handles_those() {
    let after = frame(json!({"function": "send_sms", "locals": {"number": "'0306406152'"}}));
    assert_eq!(after["locals"]["number"], "'0305550101'");
}

#[test]
fn a_password_that_is_a_word_of_the_program_renames_nothing() {
    let after = frame(
        json!({"line_text": "order.save()", "locals": {"password": "'order'", "table": "'order'"}}),
    );
    assert_eq!(after["line_text"], "order.save()");
    assert_eq!(
        after["locals"],
        json!({"password": "'xxxxa'", "table": "'order'"})
    );
}

#[test]
fn a_bare_key_is_secret_only_where_code_signs() {
    let key_in = |function: &str, line: &str| {
        frame(json!({"function": function, "line_text": line, "locals": {"key": "'walnut'"}}))["locals"]["key"].take()
    };
    assert_eq!(key_in("sign_link", "return mac(key)"), "'xxxxxa'");
    assert_eq!(key_in("sign_link", "return claims[key]"), "'walnut'");
    assert_eq!(key_in("assign_bin", "return bins.get(key)"), "'walnut'");
}

#[test]
fn a_jwt_keeps_its_header_and_its_harmless_claims() {
    let parts = [
        r#"{"alg":"HS256"}"#,
        r#"{"name":"Jo Berg","mail":"jo@mill.se","exp":1700000000}"#,
        "sixteen bytes ok",
    ];
    let token = parts
        .map(|part| BASE64_URL_SAFE_NO_PAD.encode(part))
        .join(".");

    let stand_in = local("a", &format!("'{token}'"));

    let decoded: Vec<_> = stand_in
        .trim_matches('\'')
        .split('.')
        .map(|part| BASE64_URL_SAFE_NO_PAD.decode(part).unwrap())
        .collect();
    assert_eq!(decoded[0], parts[0].as_bytes());
    assert_eq!(
        str::from_utf8(&decoded[1]).unwrap(),
        r#"{"name":"Xa Xxxb","mail":"xa@xxxa.se","exp":1700000000}"#
    );
    assert!(decoded[2].len() == 16 && decoded[2] != parts[2].as_bytes());
}

#[test]
fn a_basic_authorization_still_decodes() {
    let stand_in = local(
        "authorization",
        &format!("'Basic {}'", BASE64_STANDARD.encode("jo:plum7")),
    );
    assert_eq!(
        stand_in,
        format!("'Basic {}'", BASE64_STANDARD.encode("xa:xxxx3"))
    );
}

#[test]
fn keys_and_numbers_in_json_stay_what_they_are() {
    let body = json!({"jo@mill.se": 1, "al@mill.se": 2, "phone": 91234567, "quantity": 12345678});
    let crash = redacted(json!({"request": {"body": body}}));
    let expected =
        json!({"xa@xxxb.se": 1, "xc@xxxb.se": 2, "phone": 95550101, "quantity": 12345678});
    assert_eq!(crash.request.as_ref().unwrap().body, expected);
}

#[test]
fn a_stand_in_is_never_another_original() {
    let after = locals(json!({"fax": "'95550102'", "phone": "'95550101'"}));
    assert_eq!(after, json!({"fax": "'95550103'", "phone": "'95550104'"}));
}

#[rustfmt::skip]
const PIECES: &[&str] = &[
    "'", "\"", "\\", "\\n", "\n", "\\xc3", "\\xa9", "\\u0416", "%", "%40", "%25", "@", ".", "...", ",", ";", " ", "(", ")",
    "[", "]", "=", ":", "+", "-", "é", "Ж", "\u{a0}", "b'", "password", "phone", "iban", "email", "last_name", "ssn",
    "card_no", "0", "46", "4111", "1740635", "BE68", "jo", "mill.se", "://", "eyJhIjoi", "Basic am86", "84.17.200.9",
];

proptest! {
    #![proptest_config(seeded::config(1500))]

    #[test]
    fn any_text_keeps_its_length_and_punctuation(name in prop::sample::select(PIECES), text in seeded::text_from(PIECES)) {
        let crash = json!({"exceptions": [{"message": text, "frames": [{"locals": {name: text}}]}], "request": {"body": {name: text}}});
        let after = redacted(crash.clone());
        let punctuation = |text: &str| text.replace(|found: char| found.is_alphanumeric() || "-_+/".contains(found), "x");

        let exception = &after.exceptions[0];
        for text_after in [&exception.message, exception.frames[0].locals[name].as_str().unwrap()] {
            prop_assert_eq!(text_after.len(), text.len());
            prop_assert_eq!(punctuation(text_after), punctuation(&text));
        }
        prop_assert_eq!(&*Redacted::from_stored(json!(*after).to_string().as_bytes()).unwrap(), &*redacted(crash));
    }

    #[test]
    fn an_address_is_gone_whatever_surrounds_it(
        before in seeded::text_from(PIECES),
        address in "[g-w]{3,9}(\\.[g-w]{2,5})?@[g-w]{3,9}\\.(se|org)",
        after in seeded::text_from(PIECES),
    ) {
        let text = local("a", &format!("{before} {address} {after}"));
        prop_assert!(!text.contains(&address), "{}", text);
    }
}
