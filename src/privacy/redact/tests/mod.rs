mod stand_ins;

use serde_json::{Value, json};

use super::*;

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
