//! The fixtures are the output of Python 3.13, pytest 9, rich 15 and loguru 0.7 for one program.

use proptest::prelude::*;
use serde_json::json;

use super::*;
use crate::crash::Exception;
use crate::support::seeded;

const PLAIN: &str = r#"Traceback (most recent call last):
  File "/opt/venv/lib/python3.12/site-packages/flask/app.py", line 880, in dispatch_request
    return self.ensure_sync(view)(**args)
           ^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^
  File "/srv/mill/saw.py", line 14, in planks
    return sizes["café"]
           ~~~~~^^^^^^^^
KeyError: 'café'

During handling of the above exception, another exception occurred:

Traceback (most recent call last):
  File "/srv/mill/saw.py", line 24, in order
    raise Order.Invalid({"message": "no"})
mill.models.Order.Invalid: 2 errors
  width: too small
"#;

pub(super) fn log(text: impl AsRef<[u8]>) -> Log {
    read(text.as_ref()).unwrap()
}

#[track_caller]
pub(super) fn only(text: impl AsRef<[u8]>) -> Crash {
    let mut crashes = log(&text).crashes;
    assert_eq!(
        crashes.len(),
        1,
        "{}",
        String::from_utf8_lossy(text.as_ref())
    );
    crashes.remove(0).crash
}

pub(super) fn outline(crash: &Crash) -> Vec<String> {
    let outline = |exception: &Exception| {
        let frames = exception
            .frames
            .iter()
            .map(|frame| format!("{}:{} ", frame.function, frame.line));
        format!(
            "{}{}: {}",
            frames.collect::<String>(),
            exception.type_name,
            exception.message
        )
    };
    crash.exceptions.iter().map(outline).collect()
}

fn prefixed(text: &str, prefix: impl Fn(usize) -> String) -> String {
    text.lines()
        .enumerate()
        .map(|(index, line)| format!("{}{line}\n", prefix(index)))
        .collect()
}

#[test]
fn a_chain_is_read_as_an_event_would_have_it() {
    let crash = only(PLAIN);

    assert_eq!(
        outline(&crash),
        [
            "dispatch_request:880 planks:14 KeyError: 'café'",
            "order:24 Order.Invalid: 2 errors\n  width: too small"
        ]
    );
    let frames = &crash.exceptions[0].frames;
    assert_eq!(frames[0].module.as_deref(), Some("flask.app"));
    assert_eq!(
        frames[1].line_text.as_deref(),
        Some("return sizes[\"café\"]")
    );
    assert_eq!(crash.exceptions[1].module.as_deref(), Some("mill.models"));
    assert_eq!(crash.runtime_version.as_deref(), Some("3.12"));
}

#[test]
fn a_prefix_on_every_line_changes_nothing() {
    let prefixes: [fn(usize) -> String; 9] = [
        |_| "web-1  | ".into(),
        |line| format!("2026-03-02T10:15:30.{}Z stderr F ", 99_995 + line),
        |_| "[pod/web-7d9f8b-x2k/app] ".into(),
        |_| "Mar  2 10:15:30 mill gunicorn[812]: ".into(),
        |line| {
            format!(
                "[2026-03-02 10:15:30,{:03}: WARNING/ForkPoolWorker-2] ",
                line * 7
            )
        },
        |line| format!("test\tRun pytest\t2026-03-02T10:15:30.{line:07}Z "),
        |line| format!("{:>6}\t", line + 95),
        |_| "> ".into(),
        |_| "    ".into(),
    ];
    let fixtures = [
        include_str!("fixtures/group.txt"),
        include_str!("fixtures/rich.txt"),
        include_str!("fixtures/loguru.txt"),
    ];
    for text in [PLAIN, include_str!("fixtures/pytest.txt")]
        .into_iter()
        .chain(fixtures)
    {
        for prefix in prefixes {
            assert_eq!(
                only(prefixed(text, prefix)),
                only(text),
                "{}",
                prefixed(text, prefix)
            );
        }
    }
}

#[test]
fn what_surrounds_a_traceback_changes_nothing() {
    let quoted = json!(PLAIN).to_string();
    let docker =
        |line: &str| json!({"log": format!("{line}\n"), "stream": "stderr"}).to_string() + "\n";
    let record = json!({"message": "failed", "exc_info": PLAIN, "level": "error"}).to_string();
    for text in [
        format!(
            "[2026-03-02 10:15:30 +0000] [8] [ERROR] Error handling request\n{PLAIN}[2026-03-02 10:15:31] next\n"
        ),
        format!("2026-03-02 10:15:30 ERROR {PLAIN}INFO:     127.0.0.1:4 - ok\n"),
        format!("It fails:\n\n```python\n{PLAIN}```\nAny idea?\n"),
        format!("It fails:\n\n{PLAIN}\nAny idea?\n"),
        format!("{PLAIN}$ ls\n"),
        format!("{record}\n{{\"message\": \"next\"}}\n"),
        format!(
            "{{\n  \"textPayload\": {},\n  \"severity\": \"ERROR\"\n}}",
            quoted.replace('é', "\\u00e9")
        ),
        format!("level=error exception={quoted} path=/\n"),
        format!(
            "{{'exception': '{}'}}",
            PLAIN.replace('\n', "\\n").replace('\'', "\\'")
        ),
        format!(
            "Mar  2 10:15:30 mill app: failed#012{}\n",
            PLAIN.replace('\n', "#012")
        ),
        PLAIN.lines().map(docker).collect(),
        docker(&record),
        PLAIN
            .replace("File \"", "File \x1b[35m\"")
            .replace("\", line ", "\"\x1b[0m, line \x1b[35m"),
        PLAIN.replace("\n  File", "\n\u{a0}\u{a0}File"),
        PLAIN.replace("/srv/mill/", "\\srv\\mill\\"),
        PLAIN.replace('\n', "\r\n"),
        PLAIN.replace('\n', "\r\r\n"),
        PLAIN.replace('\n', "\r"),
        format!("\u{feff}{}", PLAIN.trim_end()),
    ] {
        assert_eq!(only(&text), only(PLAIN), "{text}");
    }
    let marked = format!("\u{feff}{PLAIN}");
    assert_eq!(
        only(Vec::from_iter(
            marked.encode_utf16().flat_map(u16::to_le_bytes)
        )),
        only(PLAIN)
    );
    assert_eq!(
        only(Vec::from_iter(
            PLAIN.encode_utf16().flat_map(u16::to_be_bytes)
        )),
        only(PLAIN)
    );
}

#[test]
fn a_paste_may_lack_its_header_or_its_indentation() {
    let single = PLAIN.split("\n\n").next().unwrap();
    let flat: Vec<_> = single.lines().map(str::trim).collect();
    let without_carets = single.lines().filter(|line| !line.contains('^'));

    assert_eq!(
        only(flat.join("\n")),
        only(Vec::from_iter(without_carets).join("\n"))
    );
    assert_eq!(only(single.split_once('\n').unwrap().1), only(single));
    assert!(
        log("Call stack:\n  File \"a.py\", line 1, in f\n    g()\nMessage: 'late'\n")
            .crashes
            .is_empty()
    );
}

#[test]
fn two_processes_may_write_at_once() {
    let other = PLAIN.replace("line 14", "line 15");
    let (first, second) = (
        prefixed(PLAIN, |_| "web-1 | ".into()),
        prefixed(&other, |_| "web-2 | ".into()),
    );
    let mixed: String = first
        .lines()
        .zip(second.lines())
        .map(|(a, b)| format!("{a}\ndb-1  | ready\n{b}\n"))
        .collect();

    let crashes = Vec::from_iter(log(mixed).crashes.into_iter().map(|logged| logged.crash));

    assert_eq!(crashes, [only(PLAIN), only(other)]);
}

#[test]
fn a_groups_members_come_before_it_and_the_first_is_nearest() {
    let group = include_str!("fixtures/group.txt");
    let expected = [
        "two:4 KeyError: 'k'\na note",
        "order:20 planks:14 ZeroDivisionError: integer division or modulo by zero",
        "one:2 order:24 ValueError: bad count\nsecond line",
        "<module>:8 run:194 run:118 run_until_complete:721 main:6 __aexit__:154 \
         ExceptionGroup: unhandled errors in a TaskGroup (2 sub-exceptions)",
    ];
    assert_eq!(outline(&only(group)), expected);
    assert_eq!(only(format!("ERROR: {group}")), only(group));

    let chained = only(format!(
        "{group}\nDuring handling of the above exception, another exception occurred:\n\n{PLAIN}"
    ));
    assert_eq!(
        Vec::from_iter(chained.exceptions.iter().map(|it| it.is_group)),
        [false, false, false, true, false, false]
    );
}

#[test]
fn recursion_extensions_suggestions_and_bad_syntax_are_read() {
    let crash = only(
        "Traceback (most recent call last):\n  File \"a.py\", line 2, in f\n    f(\n    ...<3 lines>...\n    )\n  \
         [Previous line repeated 996 more times]\n  File \"lib/index.pyx\", line 7, in lib.index.Engine.get\n\
         AttributeError: 'A' object has no attribute 'nme'. Did you mean: 'name'?\n",
    );
    assert_eq!(
        outline(&crash),
        ["f:2 lib.index.Engine.get:7 AttributeError: 'A' object has no attribute 'nme'"]
    );

    let crash = only(
        "Traceback (most recent call last):\n  File \"a.py\", line 2, in f\n    parse(text)\n  \
         File \"<unknown>\", line 1\n    1 +\n       ^\nSyntaxError: invalid syntax\n",
    );
    assert_eq!(
        outline(&crash),
        ["f:2 SyntaxError: invalid syntax (<unknown>, line 1)"]
    );
    assert_eq!(
        crash.exceptions[0].frames[0].line_text.as_deref(),
        Some("parse(text)")
    );
}

#[test]
fn locals_are_taken_from_pytest_rich_and_loguru() {
    let cause = "order:20 planks:14 ZeroDivisionError: integer division or modulo by zero";
    for text in [
        include_str!("fixtures/pytest.txt"),
        include_str!("fixtures/pytest_short.txt"),
        include_str!("fixtures/rich.txt"),
        include_str!("fixtures/loguru.txt"),
    ] {
        let crash = only(text);
        assert_eq!(outline(&crash)[0], cause);
        assert!(
            outline(&crash)[1].ends_with("order:24 ValueError: bad count\nsecond line"),
            "{text}"
        );
        let frame = &crash.exceptions[0].frames[1];
        assert_eq!(frame.line_text.as_deref(), Some("return length // width"));
        assert_eq!(
            [&frame.locals["length"], &frame.locals["width"]],
            ["12", "0"]
        );
    }
}

#[test]
fn what_rich_cut_or_wrapped_is_marked_as_cut() {
    let crash = only(include_str!("fixtures/rich.txt"));
    let locals = &crash.exceptions[0].frames[1].locals;

    assert_eq!(locals["long"], format!("'{}word...", "word ".repeat(11)));
    assert_eq!(locals["many"], "[0, 1, 2, 3, 4, 5, 6, 7, 8, 9, ...]");
    assert!(
        locals["sizes"]
            .as_str()
            .unwrap()
            .starts_with("{'long': [1, 2, 3], 'notes': ['aaa")
    );
}

#[test]
fn repeats_are_counted_and_different_crashes_are_bounded() {
    let numbered = |number| {
        format!(
            "Traceback (most recent call last):\n  File \"a.py\", line {number}, in f\nKeyError: 1\n"
        )
    };
    let text = numbered(1)
        + &numbered(1).replace(": 1", ": 2")
        + &(2..=MOST_CRASHES + 3).map(numbered).collect::<String>();

    let log = log(text);

    assert_eq!((log.crashes.len(), log.left_out), (MOST_CRASHES, 3));
    assert_eq!(
        [
            (log.crashes[0].count, log.crashes[0].line),
            (log.crashes[1].count, log.crashes[1].line)
        ],
        [(2, 1), (1, 7)]
    );
}

#[test]
fn a_cut_off_chain_is_not_taken_for_its_cause() {
    let log = log(PLAIN.split("mill.models").next().unwrap());
    assert_eq!((log.crashes.len(), log.unfinished), (0, Some(1)));
}

#[test]
fn bad_bytes_count_only_within_the_traceback() {
    assert!(
        log([b"caf\xe9\n", PLAIN.as_bytes()].concat()).crashes[0]
            .damage
            .is_none()
    );
    let latin: Vec<u8> = PLAIN.chars().map(|character| character as u8).collect();
    assert_eq!(
        log(latin).crashes[0].damage.as_ref().unwrap().to_string(),
        "line 6 is not valid UTF-8"
    );
}

#[test]
fn other_languages_are_named() {
    let node = "TypeError: x is not a function\n    at run (/app/index.js:3:9)\n";
    let java = "Exception in thread \"main\" java.lang.NullPointerException\n\tat com.mill.Saw.cut(Saw.java:12)\n";

    assert_eq!(
        [only(node).platform.unwrap(), only(java).platform.unwrap()],
        ["javascript", "java"]
    );
    assert_eq!(
        outline(&only(json!({"stack": node}).to_string())),
        ["TypeError: x is not a function"]
    );
    assert_eq!(only(format!("{node}{PLAIN}")), only(PLAIN));
}

#[rustfmt::skip]
const PIECES: &[&str] = &[
    "Traceback (most recent call last):\n", "  + Exception Group Traceback (most recent call last):\n", "  | ", "    | ",
    "  File \"a.py\", line 1, in f\n", "KeyError: é\n", "  +-+---------------- 1 ----------------\n", "\n", "\\n", "\\u",
    "    +---------------- 2 ----------------\n", "The above exception was the direct cause\n", "___ t ___\n", "E   ",
    "a.py:1: in f\n", "a.py:1:\n", "╭─ Traceback (most recent call last) ─╮\n", "│", " locals ", "x = 'é", "└ ", "{\"log\":\"",
    "Traceback (most recent call last):\\n", "é1 ", "\r",
];

proptest! {
    #![proptest_config(seeded::config(1500))]

    #[test]
    fn no_text_before_a_traceback_hides_it(text in seeded::text_from(PIECES)) {
        let text = format!("log\n{text}\n{}{PLAIN}", "===== 2026-03-02 INFO\n".repeat(2));
        let expected = only(PLAIN);
        prop_assert!(log(text).crashes.iter().any(|logged| logged.crash.exceptions.ends_with(&expected.exceptions)));
    }
}
