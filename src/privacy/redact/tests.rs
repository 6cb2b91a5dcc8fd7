use base64::Engine;
use base64::prelude::{BASE64_STANDARD, BASE64_URL_SAFE_NO_PAD};
use proptest::prelude::*;
use serde_json::{Value, json};

use super::checksum::{self, skeleton};
use super::*;
use crate::support::seeded;

fn redacted(crash: Value) -> Redacted {
    redact(serde_json::from_value(crash).unwrap())
}

fn frame(frame: Value) -> Value {
    json!(redacted(json!({"exceptions": [{"frames": [frame]}]})).exceptions[0].frames[0])
}

fn locals(locals: Value) -> Value {
    frame(json!({"locals": locals}))["locals"].take()
}

fn local(name: &str, repr: &str) -> String {
    locals(json!({name: repr}))[name]
        .as_str()
        .unwrap()
        .to_owned()
}

/// Each row is a local's name, its repr, and what that must become. All rows that differ are reported.
#[track_caller]
fn assert_becomes(rows: &[(&str, &str, &str)]) {
    let results = rows
        .iter()
        .map(|(name, repr, expected)| (*name, local(name, repr), *expected));
    let wrong: Vec<_> = results
        .filter(|(_, actual, expected)| actual != expected)
        .collect();
    assert!(wrong.is_empty(), "name, actual, expected: {wrong:#?}");
}

#[test]
fn personal_data_is_found_by_its_form() {
    assert_becomes(&[
        ("a", "'Jo.Berg+x@mill.co.uk'", "'Xx.Xxxx+a@xxxx.xb.uk'"),
        ("a", "\"o'neil@mill.ie\"", "\"x'xxxa@xxxb.ie\""),
        ("a", "b'jo@mill.se'", "b'xa@xxxb.se'"),
        ("a", "'+46 70 174 06 35'", "'+46 70 555 01 01'"),
        (
            "a",
            "'+46701740635, +46701740636'",
            "'+46705550101, +46705550102'",
        ),
        (
            "a",
            "'ring (212) 736-5000 x12'",
            "'ring (212) 555-0101 x12'",
        ),
        ("a", "'or 020 7946 0321.'", "'or 020 7555 0101.'"),
        ("a", "'call me on 91234567'", "'call me on 95550101'"),
        ("a", "'219-09-9999'", "'111-11-1112'"),
        ("a", "('84.17.200.9', 443)", "('84.10.100.2', 443)"),
        ("a", "'2a02:8108:9c0::7f'", "'2a02:1111:1a1::1b'"),
        (
            "a",
            "'amqp://app:Tr0ub4dor@queue.mill.se/1'",
            "'amqp://app:Xx1xx1xxa@queue.mill.se/1'",
        ),
        ("a", "'sk_test_9hG_4kLmN0pQ7s'", "'sk_test_1xX_1xXxX1xX1a'"),
        ("a", "'Bearer 9hG4kLmN0pQ7s'", "'Bearer 1xX1xXxX1xX1a'"),
        (
            "a",
            r"'-----BEGIN PRIVATE KEY-----\nMIIq7z\n-----END",
            r"'-----BEGIN PRIVATE KEY-----\nXXXx1a\n-----END",
        ),
    ]);
}

#[test]
fn names_and_streets_are_found_by_their_role_and_how_they_are_written() {
    for (name, repr) in [
        ("name", "'Ines Sandoval'"),
        ("a", "<Customer: Ines Sandoval (12)>"),
        ("a", "Parcel(recipient='Ines Sandoval')"),
        ("street", "'Sandoval Road 4'"),
        ("a", "'Failing row contains (7, Ines Sandoval, null).'"),
    ] {
        let stand_in = local(name, repr);
        assert!(
            !stand_in.contains("Sandoval") && stand_in.len() == repr.len(),
            "{stand_in}"
        );
    }
    for (name, repr) in [
        ("name", "'Content-Type'"),
        ("product_name", "'Blue Mug'"),
        ("address", "'10.0.0.1:80'"),
    ] {
        assert_eq!(local(name, repr), repr);
    }
}

#[test]
fn personal_data_is_found_by_its_name() {
    assert_becomes(&[
        ("billingPhone2", "'91234567'", "'95550101'"),
        ("mobile_number", "701740635", "705550101"),
        ("phone", "701740635.0", "705550101.0"),
        ("phone", "'20 12 2019'", "'25 55 0101'"),
        ("pin", "'4821'", "'1112'"),
        ("MAPS_KEY", "'plum-tree'", "'xxxx-xxxa'"),
        ("a", "'password: plum77'", "'password: xxxx12'"),
        ("to", "'070 174 06'", "'055 501 01'"),
        ("password", r#"'it\'s "Ok" 9'"#, r#"'xx\'x "Xx" 2'"#),
        ("db_password", "'Пароль'", "'Аараас'"),
        ("email", "'jo @mill'", "'xa @xxxb'"),
        ("last_name", "'Åberg'", "'Åxxxa'"),
        ("passport_no", "'X4471902'", "'X1111112'"),
        ("policy", "'KV-2209-18842'", "'XX-1111-11112'"),
        (
            "a",
            "'/scan.png?sig=k9Lm277aQp01&code=DE'",
            "'/scan.png?sig=x1Xx111xXx12&code=DE'",
        ),
        ("rfid_tag", "'7B41E09C22'", "'1A11A11A12'"),
        ("api_key", "SecretStr('0f3a9c')", "SecretStr('0a1a1b')"),
        (
            "a",
            "User(id=7, phone='91234567', password='oak')",
            "User(id=7, phone='95550101', password='xxa')",
        ),
        (
            "a",
            "<QueryDict: {'tel': ['91234567', '98765432']}>",
            "<QueryDict: {'tel': ['95550101', '95550102']}>",
        ),
        (
            "a",
            r#"'{\\"phone\\": \\"91234567\\"}'"#,
            r#"'{\\"phone\\": \\"95550101\\"}'"#,
        ),
        (
            "a",
            r#"{"secret":"'oak'","otp":"None"}"#,
            r#"{"secret":"'xxa'","otp":"None"}"#,
        ),
        (
            "a",
            "'<Mobile>912 34 567</Mobile>'",
            "'<Mobile>955 50 101</Mobile>'",
        ),
        (
            "a",
            "'host=db password=oak user=app'",
            "'host=db password=xxa user=app'",
        ),
        (
            "a",
            "'/map?key=k9Lm2-77aQ&z=3'",
            "'/map?key=x1Xx1-11xA&z=3'",
        ),
        (
            "a",
            "[(b'x-api-key', b'k9Lm277aQp01')]",
            "[(b'x-api-key', b'x1Xx111xXx12')]",
        ),
        (
            "a",
            "'Key (msisdn)=(91234567) already exists'",
            "'Key (msisdn)=(95550101) already exists'",
        ),
        (
            "a",
            "\"WHERE msisdn = '91234567'\"",
            "\"WHERE msisdn = '95550101'\"",
        ),
    ]);
}

#[test]
fn a_key_that_a_request_must_show_is_secret() {
    let after = frame(
        json!({"lines_before": ["key = request.headers['X-Key']"], "locals": {"key": "'plum-tree'"}}),
    );
    assert_eq!(after["locals"]["key"], "'xxxx-xxxa'");
}

#[test]
fn a_link_loses_the_token_that_opens_it() {
    assert_becomes(&[
        (
            "a",
            "'https://mill.se/hooks/42/k9lm2q7p'",
            "'https://mill.se/hooks/42/x1xx1x1a'",
        ),
        (
            "a",
            "'https://mill.se/d/doc_k9Lm277aQp01zRt4/pdf'",
            "'https://mill.se/d/doc_x1Xx111xXx11xXx2/pdf'",
        ),
        (
            "a",
            "'see https://mill.se/reset/7/9f86d081884c7d659a2f'",
            "'see https://mill.se/reset/7/1a11a111111a1a111a1b'",
        ),
    ]);
    let harmless = [
        "'https://mill.se/blog/How-We-Cut-2000-Planks/getUserAccountById'",
        "'https://mill.se/commit/9f86d081884c7d659a2f'",
        "'https://api.mill.se/v1/saws/saw_k9Lm277aQp01zRt4'",
    ];
    assert_becomes(&harmless.map(|repr| ("a", repr, repr)));
}

#[test]
fn a_note_keeps_only_its_shape_and_the_stand_ins_of_what_it_holds() {
    assert_becomes(&[
        (
            "delivery_notes",
            "'Gate code is 8812, café'",
            "'Xxxx xxxx xx 1111, xxaé'",
        ),
        (
            "a",
            "Visit(comment='ring +46 70 174 06 35 after nine')",
            "Visit(comment='xxxa +46 70 555 01 01 xxxxx xxxb')",
        ),
        ("note", "'C sharp'", "'C sharp'"),
        (
            "note",
            "'Dear {name}, it is ready'",
            "'Dear {name}, it is ready'",
        ),
    ]);
    let after = locals(
        json!({"line": "'Ask for old Ines Sandoval'", "memo": r"'Back door\nAsk for old Ines Sandoval'"}),
    );
    assert_eq!(after["line"], "'Xxx xxx xxx Xxxx Xxxxxxxb'");
}

#[test]
fn escapes_and_cuts_survive() {
    assert_becomes(&[
        ("a", r"'Hi\njo@mill.se\t'", r"'Hi\nxa@xxxb.se\t'"),
        ("a", r"b'j\xc3\xb6rg@mill.se'", r"b'x\xc3\xb6xa@xxxb.se'"),
        (
            "a",
            "'/u?to=jo%40mill.se&n=%2B46%2070%201740635'",
            "'/u?to=xa%40xxxb.se&n=%2B46%2070%205550101'",
        ),
        (
            "a",
            "'next=%2Fu%3Fe%3Djo%2540mill.se'",
            "'next=%2Fu%3Fe%3Dxa%2540xxxb.se'",
        ),
        (
            "a",
            r"b'\xff\xfej\x00o\x00@\x00m\x00i\x00.\x00s\x00e\x00'",
            r"b'\xff\xfex\x00a\x00@\x00x\x00b\x00.\x00s\x00e\x00'",
        ),
        ("a", "'write to jo.berg@mi...", "'write to xx.xxxa@xb..."),
        ("password", "'correct hor...", "'xxxxxxx xxa..."),
    ]);
}

#[test]
fn columns_give_their_cells_away() {
    assert_becomes(&[
        (
            "a",
            r#"Error('x', b'id,note,Mobile No\r\n40112233,"a, b",91234567\r\n', 3)"#,
            r#"Error('x', b'id,note,Mobile No\r\n40112233,"a, b",95550101\r\n', 3)"#,
        ),
        (
            "a",
            "INSERT INTO t (ref, seen, fax) VALUES (?, ?, ?) ('40112233', date(2024, 1, 2), '91234567')",
            "INSERT INTO t (ref, seen, fax) VALUES (?, ?, ?) ('40112233', date(2024, 1, 2), '95550101')",
        ),
    ]);
    let rows = locals(
        json!({"header": ["'ref'", "'seen'", "'fax'"], "row": ["'40112233'", "''", "'91234567'"]}),
    );
    assert_eq!(rows["row"], json!(["'40112233'", "''", "'95550101'"]));
}

#[test]
fn harmless_values_stay() {
    let harmless = [
        ("a", "'2024-03-31 08:15:00.123456+01:00'"),
        ("a", "'01 02 2024 10'"),
        ("a", "Decimal('+12345678.90')"),
        ("a", "0.4111111111111111"),
        ("a", "1711872900123456"),
        ("a", "UUID('41111111-1111-1111-8111-411111111111')"),
        ("a", "<mill.Saw object at 0x7f4111111111>"),
        ("a", "'de89c0ffee0123456789abcdef0123456789abcd'"),
        (
            "a",
            "'Chrome/120.0.6.71 lib==14.2.0.11 1.2.3.4 127.0.0.1 10.1.2.3 255.255.255.0'",
        ),
        (
            "a",
            "'logo@2x.png lib@1.2.3 git@forge.org:mill.git https://app@mill.se'",
        ),
        (
            "a",
            "'postgres://app:[Filtered]@db.mill.se/x redis://:{password}@cache'",
        ),
        (
            "a",
            "'PO-219-09-9999 run_test_with_2_workers 0000 0001 0002'",
        ),
        (
            "a",
            "'invalid password: too short; unexpected token: RPAREN'",
        ),
        (
            "a",
            "'UPDATE u SET password=?, phone=%s WHERE token=:token'",
        ),
        ("a", "('password', 'email')"),
        ("a", "'login(password=self.password)'"),
        ("cache_key", "'a9f8e7d6c5b4a39281706'"),
        ("number", "'0306406152'"),
        ("pin", "17"),
        ("order_id", "4111111111111111"),
        ("version", "'14.2.0.11'"),
        ("password", "None"),
        ("password", "[Filtered]"),
        ("password", "'[Filtered]'"),
        ("secret", "<mill.Vault object at 0x7f10>"),
        ("phone", "<Phone: Phone object (1234567)>"),
        ("phone_type", "'91234567'"),
        ("token", "'end_of_statement'"),
        ("token", "Token(NAME, 'total2')"),
        ("key", "'cart:91234567:v2'"),
        ("full_name", "'mill.saws.Saw'"),
        ("email", "'sent'"),
    ];
    assert_becomes(&harmless.map(|(name, repr)| (name, repr, repr)));
}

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
    assert!(!crash.to_json().contains(secret));
    assert_eq!(crash.to_json().matches("xxxx-Xxxx2").count(), 16);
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
        prop_assert_eq!(&Redacted::from_stored(after.to_json().as_bytes()).unwrap(), &redacted(crash));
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
