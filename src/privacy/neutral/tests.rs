use std::convert::Infallible;

use proptest::prelude::*;
use serde_json::json;

use super::*;
use crate::privacy::censor::tests::{censor, crash};
use crate::support::seeded;

#[derive(Debug)]
struct Settled {
    values: Vec<String>,
    kept: Vec<Kept>,
    personal: Option<String>,
    trials: usize,
}

fn guilty(label: &str) -> Role {
    Role {
        label: label.into(),
        is_guilty: true,
        ..Role::default()
    }
}

/// `crashes` stands for the sandbox.
fn settle(values: &[&str], role: Role, crashes: impl Fn(&[String]) -> bool) -> Settled {
    let crash = crash("", json!({}));
    let censor = censor(&crash);
    let entered = values.iter().map(|text| (text.to_string(), role.clone()));
    let mut table = Table::new(&censor, entered.collect(), Vec::new());
    let render = |table: &Table| Vec::from_iter(values.iter().map(|text| table.render(text)));
    let Ok(()) = table.settle(&mut |table, _| Ok::<_, Infallible>(crashes(&render(table))));
    Settled {
        values: render(&table),
        kept: table.kept(),
        personal: table.personal().map(Into::into),
        trials: table.trials,
    }
}

#[test]
fn values_that_do_not_matter_read_well_and_cost_one_run() {
    let values = [
        "Xx.Xxxa@xxxb.se",
        "Ondine Kerr",
        "48213",
        "4211.37",
        "1958-09-21",
        "kT9vQx2LmZ7p",
        "arrived",
        "0",
    ];
    let settled = settle(&values, Role::default(), |_| true);
    assert_eq!(
        settled.values,
        [
            "ada@example.com",
            "Test Customer",
            "30",
            "20.00",
            "2024-01-15",
            "example1",
            "arrived",
            "0"
        ]
    );
    let reasons = Vec::from_iter(settled.kept.iter().map(|it| (&*it.text, it.reason)));
    assert_eq!(
        reasons,
        [("arrived", Reason::InSource), ("0", Reason::Ordinary)]
    );
    assert_eq!(settled.trials, 1);
}

#[test]
fn a_value_is_cut_down_to_the_part_that_matters() {
    let name = settle(&["Zoë O'Neil-Smith"], guilty("name"), |it| {
        !it[0].is_ascii()
    });
    assert_eq!(
        (&*name.values[0], name.kept[0].reason, name.personal),
        ("ë", Reason::Cause, None)
    );
    let quoted = settle(&["Zoe O'Neil-Smith"], guilty("name"), |it| {
        it[0].contains('\'')
    });
    assert!(
        !quoted.values[0].contains("Neil") && quoted.personal.is_none(),
        "{quoted:?}"
    );
    let amount = settle(&["4211.37"], guilty("amount"), |it| !it[0].ends_with(".00"));
    assert_eq!(amount.values, ["0.01"]);
}

#[test]
fn a_guilty_value_keeps_the_shape_that_a_fix_will_look_for() {
    let values = [
        "14/03/1987",
        "17,50",
        "1h45m",
        "2026-03-02T10:15:31+02:00",
        "CHF",
        "B7",
        "jo.li",
    ];
    assert_eq!(
        settle(&values, guilty("text"), |_| true).values,
        [
            "10/01/2000",
            "11,50",
            "1h12m",
            "2024-01-15T09:00:00+02:00",
            "CHF",
            "B7",
            "sa.de"
        ]
    );
}

#[test]
fn values_that_name_each_other_still_do() {
    let values = [
        "/guests/o.kerr/stays/48213",
        "o.kerr",
        "48213",
        "guest:o.kerr",
        "O.KERR@inn.test",
    ];
    let are_linked = |it: &[String]| {
        it[0] == format!("/guests/{}/stays/{}", it[1], it[2]) && it[3].ends_with(&it[1])
    };
    let settled = settle(&values, Role::default(), are_linked);
    assert_eq!(
        (&*settled.values[0], settled.trials),
        ("/guests/example/stays/20", 1)
    );
}

#[test]
fn numbers_and_dates_keep_their_order() {
    let settled = settle(
        &["977", "312", "2031-05-06", "2031-04-27"],
        Role::default(),
        |_| true,
    );
    assert_eq!(settled.values, ["30", "20", "2024-01-15", "2024-01-06"]);
}

#[test]
fn what_is_encoded_is_replaced_inside() {
    let is_json = |it: &[String]| it[0].starts_with("eyJ");
    let settled = settle(&["eyJuYW1lIjoiT25kaW5lIn0="], guilty("cursor"), is_json);
    let inside =
        base64::Engine::decode(&base64::prelude::BASE64_STANDARD, &settled.values[0]).unwrap();
    assert!(
        inside.starts_with(br#"{"name":""#)
            && !String::from_utf8(inside).unwrap().contains("Ondine")
    );
}

#[test]
fn a_cause_that_is_personal_or_secret_is_told() {
    for (value, label, is_personal) in [
        ("Kerbrat", "last_name", true),
        ("1987-03-14", "date_of_birth", true),
        ("kT9vQx2LmZ7pRw4NbY8c", "ref", true),
        ("istartswith", "lookup", false),
    ] {
        let settled = settle(&[value], guilty(label), |it| it[0] == value);
        assert_eq!(settled.personal.is_some(), is_personal, "{value}");
    }
}

#[test]
fn a_value_that_was_never_tried_counts_as_personal() {
    let values = Vec::from_iter((0..300).map(|serial| format!("q{serial}z")));
    let texts = Vec::from_iter(values.iter().map(String::as_str));
    let settled = settle(&texts, Role::default(), |it| it == values);
    assert_eq!(
        (settled.trials, settled.personal.is_some()),
        (MOST_TRIALS, true)
    );
}

proptest! {
    #![proptest_config(seeded::config(300))]

    #[test]
    fn a_marker_that_does_not_matter_never_stays(
        before in seeded::text_from(AROUND),
        after in seeded::text_from(AROUND),
        is_guilty: bool,
        needs_shape: bool,
    ) {
        let text = format!("{before}qzvxk{after}");
        let marks = |text: &str| text.matches([' ', '/', '"', ',']).count();
        let role = Role { is_guilty, ..Role::default() };
        let settled = settle(&[&text], role, |it| !needs_shape || marks(&it[0]) == marks(&text));
        prop_assert!(!settled.values[0].contains("qzvxk"), "{:?}", settled);
    }
}

#[rustfmt::skip]
const AROUND: &[&str] = &[
    " ", "/", "\"", ",", "\\", "%", "%C3", "@", ".", "-", "_", "=", "\n", "é", "中", "0", "17", "2031-05-06", "T10:15", "eyJ", "status",
];
