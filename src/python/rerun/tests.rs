use proptest::prelude::*;

use super::judge::{Judge, under_both_seeds};
use super::*;
use crate::crash::{Exception, Frame};
use crate::model::check::TestState;
use crate::model::finding::Site;
use crate::python::probe::{Error, Line, Report, Stage};
use crate::python::project::test_file::Mark;
use crate::repository::{File, FileKind};
use crate::support::seeded;

const TEST: &str = "from saw import cut\n\n\ndef test_cut():\n    cut(0)\n";

fn snapshot(files: &[(&str, &str)]) -> Snapshot {
    let file = |text: &str| File {
        kind: FileKind::Plain,
        content: text.to_owned().into(),
    };
    Snapshot {
        files: files
            .iter()
            .map(|(path, text)| ((*path).to_owned(), file(text)))
            .collect(),
        ..Snapshot::default()
    }
}

/// `cut` crashed with `ValueError: bad` in the first line of its body `before`. Errors are type, message and line.
fn judged(before: &str, now: &str, errors: &[(&str, &str, u32)]) -> &'static str {
    let frame = Frame {
        path: "saw.py".into(),
        function: "cut".into(),
        line: 2,
        lines_before: vec!["def cut(width):".into()],
        line_text: before.lines().next().map(str::to_owned),
        ..Frame::default()
    };
    let crash = Crash {
        exceptions: vec![Exception {
            frames: vec![frame],
            ..Exception::default()
        }],
        ..Crash::default()
    };
    let (file, function) = (Some("saw.py".into()), Some("cut".into()));
    let site = Site {
        type_name: "ValueError".into(),
        message: "bad".into(),
        file,
        line: Some(2),
        function,
    };
    let error = |(kind, message, line): &(&str, &str, u32)| Error {
        type_name: (*kind).into(),
        messages: vec![(*message).into()],
        frames: vec![Line {
            file: "saw.py".into(),
            line: *line,
            function: "cut".into(),
        }],
        ..Error::default()
    };
    let report = Report {
        stage: Stage::Call,
        exit_code: 1,
        errors: errors.iter().map(error).collect(),
        ..Report::default()
    };
    let [before, now] =
        [before, now].map(|body| snapshot(&[("saw.py", &format!("def cut(width):\n{body}\n"))]));
    Judge::new(&crash, &site, &now, Some(&before))
        .outcome(&report, String::new)
        .label()
}

#[test]
fn only_a_raise_that_is_not_the_crash_is_on_purpose() {
    let (plain, raising) = (" int(width)", " raise ValueError('bad')");
    let wrapped = " try:\n  int(width)\n except ValueError:\n  raise Blunt()";
    let narrow = " try: int(width)\n except OSError:\n  raise Blunt()".to_owned();
    for (before, now, errors, expected) in [
        (
            plain,
            " pass\n int(width)",
            &[("ValueError", "bad", 3)][..],
            "red",
        ),
        (
            plain,
            " int(width or '')",
            &[("ValueError", "bad", 2)],
            "red",
        ),
        (
            plain,
            " raise ValueError('no width')",
            &[("ValueError", "no width", 2)],
            "raises on purpose",
        ),
        (
            plain,
            wrapped,
            &[("Blunt", "", 5), ("ValueError", "bad", 3)],
            "raises on purpose",
        ),
        (
            " int(width)\n raise Blunt()",
            " int(width)\n raise Blunt()",
            &[("Blunt", "", 3), ("ValueError", "bad", 2)],
            "red",
        ),
        (
            plain,
            " raise Blunt(width.mm)",
            &[("AttributeError", "mm", 2)],
            "fails otherwise",
        ),
        (
            plain,
            " float(width)",
            &[("ValueError", "other", 2)],
            "fails otherwise",
        ),
        (
            raising,
            " raise ValueError('worse')",
            &[("ValueError", "worse", 2)],
            "red",
        ),
        (
            raising,
            " raise Blunt('bad')",
            &[("Blunt", "bad", 2)],
            "raises on purpose",
        ),
        (
            plain,
            " throw(Blunt(width))",
            &[("Blunt", "", 2)],
            "raises on purpose",
        ),
        (
            &narrow,
            &narrow,
            &[("Blunt", "", 4), ("ValueError", "bad", 2)],
            "red",
        ),
        (
            &narrow,
            &narrow.replace("OSError", "Exception"),
            &[("Blunt", "", 4), ("ValueError", "bad", 2)],
            "raises on purpose",
        ),
        (plain, " skip()", &[("Skipped", "", 2)], "skipped"),
    ] {
        assert_eq!(judged(before, now, errors), expected, "{now}");
    }
}

#[test]
fn passing_under_one_seed_is_not_green() {
    assert_eq!(
        under_both_seeds([Outcome::Passes, Outcome::Skipped]).label(),
        "fails otherwise"
    );
}

#[test]
fn only_our_own_mark_leaves_a_test_intact() {
    let marked = Mark::Pytest.add_to(TEST).unwrap();
    for held in [TEST, &marked, &Mark::Pytest.remove_from(&marked)] {
        assert_eq!(state_of(TEST, held), TestState::Intact);
    }
    assert_eq!(
        state_of(TEST, &TEST.replace("def ", "@pytest.mark.skip\ndef ")),
        TestState::Skipped
    );
    assert_eq!(
        state_of(TEST, &marked.replace("cut(0)", "cut(1)")),
        TestState::Changed
    );
}

#[test]
fn expecting_an_error_is_told_from_any_other_change() {
    let held = format!(
        "import pytest\n{}",
        TEST.replace("    cut", "    with pytest.raises(saw.Blunt):\n        cut")
    );

    assert!(only_expects(TEST, &held, "Blunt"));
    assert!(only_expects(
        TEST,
        &held.replace("pytest.raises", "self.assertRaises"),
        "Blunt"
    ));
    for other in [
        held.replace("cut(0)", "cut(1)"),
        held.replace("saw.Blunt", "Exception"),
        held.clone() + "x = 1\n",
    ] {
        assert!(!only_expects(TEST, &other, "Blunt"), "{other}");
    }
}

#[test]
fn the_nearest_tests_come_first_and_unrelated_ones_are_left_out() {
    let tests = [
        ("tests/test_a.py", "import mill"),
        ("tests/test_b.py", "from mill.saw import cut"),
        ("tests/test_far.py", "import sawdust"),
        ("tests/test_saw.py", ""),
        ("tests/test_sealed.py", "import saw"),
    ];
    let [before, now] =
        ["1", "2"].map(|text| snapshot(&[&tests[..], &[("mill/saw.py", text)]].concat()));

    let near = nearby::test_files(&before, &now, "", "tests/test_sealed.py");

    assert_eq!(
        near,
        ["tests/test_saw.py", "tests/test_b.py", "tests/test_a.py"]
    );
}

proptest! {
    #![proptest_config(seeded::config(200))]

    #[test]
    fn no_insertion_leaves_a_test_intact(
        place in 0..TEST.len(),
        text in seeded::text_from(&["\n", " ", "#", "return", "with pytest.raises(", "):"]),
    ) {
        prop_assume!(!text.is_empty());
        let held = format!("{}{text}{}", &TEST[..place], &TEST[place..]);
        prop_assert_ne!(state_of(TEST, &held), TestState::Intact);
        prop_assert!(!only_expects(TEST, &held, "Blunt"));
    }
}
