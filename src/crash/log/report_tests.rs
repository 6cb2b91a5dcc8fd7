//! The shapes that other programs give a traceback, and that people paste into issues.

use proptest::prelude::*;
use serde_json::json;

use super::tests::{log, only, outline};
use crate::support::seeded;

const FRAMES: &str = r#"  File "/srv/mill/orders.py", line 4, in order
    return planks(kind)
  File "/srv/mill/saw.py", line 14, in planks
    return sizes["a", kind]
"#;
const OUTLINE: [&str; 1] = ["order:4 planks:14 KeyError: 'oak'"];

#[track_caller]
fn assert_read(text: &str) {
    let crash = only(text);
    assert_eq!(outline(&crash), OUTLINE, "{text}");
    let source = crash.exceptions[0].frames[1].line_text.as_deref();
    assert_eq!(
        source.map(str::trim),
        Some(r#"return sizes["a", kind]"#),
        "{text}"
    );
}

fn ordinary() -> String {
    format!("Traceback (most recent call last):\n{FRAMES}KeyError: 'oak'")
}

#[test]
fn an_exception_above_its_frames_is_read() {
    let lambda = format!("[ERROR] KeyError: 'oak'\nTraceback (most recent call last):\n{FRAMES}");
    for text in [
        format!("KeyError: 'oak'\n{FRAMES}"),
        format!(
            "```\nKeyError: 'oak'\n(2 additional frame(s) were not displayed)\n...\n{FRAMES}```\nHelp"
        ),
        format!("START RequestId: 1\n2026-03-02T10:00:00Z\t{lambda}END RequestId: 1\n{lambda}"),
        lambda.replace('\n', "\r").replace("  ", "\u{a0}\u{a0}"),
        lambda.replace('\n', " "),
        json!({"message": lambda.replace('\n', "\r")}).to_string(),
    ] {
        assert_read(&text);
    }
}

#[test]
fn a_line_above_an_ordinary_traceback_is_not_its_exception() {
    assert_read(&format!("ValueError: earlier\n{FRAMES}KeyError: 'oak'\n"));
    assert_read(&format!("[ERROR] JobFailed: again\n{}", ordinary()));
    assert_read(&ordinary().replace('\n', " "));
    let cut_off = log(format!(
        "ValueError: earlier\nTraceback (most recent call last):\n{FRAMES}"
    ));
    assert_eq!((cut_off.crashes.len(), cut_off.unfinished), (0, Some(2)));
}

#[test]
fn sentrys_raw_chain_ends_with_the_crash_and_names_its_issue() {
    let crash = only(format!(
        "Sentry Issue: [MILL-7](https://a.sentry.io/issues/41/?referrer=x)\n\n\
         UniqueViolation: duplicate key\nDETAIL:  it exists\n\n  File \"psycopg/cursor.py\", line 9, in execute\n    raise error\n\
         KeyError: 'oak'\n{FRAMES}"
    ));

    assert_eq!(
        outline(&crash),
        [
            "execute:9 UniqueViolation: duplicate key\nDETAIL:  it exists",
            OUTLINE[0]
        ]
    );
    assert_eq!(
        crash.exceptions[0].frames[0].module.as_deref(),
        Some("psycopg.cursor")
    );
    assert_eq!(
        json!(crash.issue),
        json!({"id": "41", "short_id": "MILL-7", "web_url": "https://a.sentry.io/issues/41/"})
    );
}

#[test]
fn csv_is_read_with_a_traceback_in_one_cell_or_a_line_in_each_row() {
    let quoted = |text: &str| text.replace('"', "\"\"");
    let rows = |delimiter: char| {
        String::from_iter(
            ordinary()
                .lines()
                .map(|line| format!("17{delimiter}\"{}\"{delimiter}web\n", quoted(line))),
        )
    };
    assert_read(&format!(
        "time,message,host\n17,\"failed\n{}\",web\n18,idle,web\n",
        quoted(&ordinary())
    ));
    assert_read(&quoted(&ordinary()));
    assert_read(&rows(','));
    assert_read(&rows(';'));
    assert_read(&format!(
        "17,\"{}\"",
        quoted(&json!({"message": ordinary()}).to_string())
    ));
}

#[test]
fn djangos_report_gives_the_request_the_versions_and_the_time() {
    let crash = only(format!(
        "KeyError at /cut/\n'oak'\n\nRequest Method: POST\nRequest URL: https://mill.test/cut/?tag=a&tag=b\n\
         Django Version: 5.1.2\nPython Version: 3.12.1\nServer time: Mon, 02 Mar 2026 10:00:00 +0100\n\n\
         Traceback (most recent call last):\n  File \"/srv/mill/saw.py\", line 2, in size\n    int(kind)\n\n\
         During handling of the above exception (bad int), another exception occurred:\n\n{FRAMES}\n\
         Exception Type: KeyError at /cut/\nException Value: 'oak'\nRaised during: mill.orders.order\n\
         Request information:\nUSER: ada\n\nGET:\ntag = 'b'\n\nPOST:\nkind = \"o'ak\\n\"\npassword = '********************'\n\n\
         FILES: No FILES data\n\nCOOKIES:\nunit = 'cm'\n\nMETA:\nHTTP_X_MILL_ID = '7'\nSECRET = 'x'\n\nSettings:\nKEY = 'y'\n"
    ));

    assert_eq!(outline(&crash), ["size:2 : bad int", OUTLINE[0]]);
    assert_eq!(
        json!(crash.request),
        json!({
            "method": "POST", "url": "https://mill.test/cut/", "query": [["tag", "a"], ["tag", "b"]],
            "headers": [["X-Mill-Id", "7"]], "cookies": [["unit", "cm"]],
            "body": {"kind": "o'ak\n", "password": "[Filtered]"}, "cuts": [],
        })
    );
    assert_eq!(
        json!([crash.packages, crash.runtime_version, crash.timestamp]),
        json!([{"django": "5.1.2"}, "3.12.1", "2026-03-02T09:00:00Z"])
    );
}

#[test]
fn djangos_older_report_is_read() {
    assert_read(
        "Traceback:\n\nFile \"/srv/mill/orders.py\" in order\n  4.     return planks(kind)\n\n\
         File \"/srv/mill/saw.py\" in planks\n  14.     return sizes[\"a\", kind]\n\n\
         Exception Type: KeyError at /cut/\nException Value: 'oak'\n",
    );
}

#[test]
fn ipythons_traceback_is_read_in_its_old_and_its_verbose_form() {
    let session = |first: &str, second: &str| {
        format!(
            "In [3]: order('oak')\n------------\nKeyError        Traceback (most recent call last)\n{first}\n      3 def order(kind):\n\
             ----> 4     return planks(kind)\n\n{second}\n---> 14     return sizes[\"a\", kind]\n        kind = 'oak'\n     15\n\n\
             KeyError: 'oak'\n\nIn [4]: "
        )
    };
    let verbose = session(
        "File ~/mill/orders.py:4, in order(kind='oak')",
        "File ~/mill/saw.py:14, in Saw.planks(kind='oak')",
    );

    assert_read(&verbose);
    assert_read(&session(
        "/srv/mill/orders.py in order(kind)",
        "/srv/mill/saw.py in planks(kind)",
    ));
    assert_eq!(
        only(verbose).exceptions[0].frames[1].locals["kind"],
        "'oak'"
    );
}

#[test]
fn sentrys_markdown_gives_variables_tags_and_frames_in_order() {
    let text = "# KeyError: 'oak'\n\n**Issue ID:** 41\n\n## Tags\n\n- **release:** 1.4\n- **url:** https://mill.test/cut/\n\n\
        ## Exception\n\n### Exception 1\n**Type:** KeyError\n**Value:** 'oak'\n\n#### Stacktrace\n\n```\n \
        planks in mill/saw.py [Line 14] (In app)\n## a comment\n    return sizes[\"a\", kind]  <-- SUSPECT LINE\n\n---\n\
        Variable values:\n{\n  \"kind\": \"'oak'\",\n  \"message\": \"'at: noon'\"\n}\n\n=======\n \
        order in mill/orders.py [Line 4] (Not in app)\n    return planks(kind)  <-- SUSPECT LINE\n```\n";

    assert_read(text);
    let crash = only(text);
    let frame = &crash.exceptions[0].frames[1];
    assert_eq!(
        json!(frame.locals),
        json!({"kind": "'oak'", "message": "'at: noon'"})
    );
    assert_eq!(frame.lines_before, ["## a comment"]);
    assert_eq!(
        json!([crash.issue.id, crash.release, crash.request.unwrap().url]),
        json!(["41", "1.4", "https://mill.test/cut/"])
    );
}

#[test]
fn lambdas_answer_is_read_however_it_is_laid_out() {
    let lines = Vec::from_iter(FRAMES.lines());
    let entries = Vec::from_iter(lines.chunks(2).map(|pair| pair.join("\n") + "\n"));
    let answer = json!({"errorMessage": "'oak'", "errorType": "KeyError", "stackTrace": entries});

    assert_read(&format!("Response:\n{answer:#}\n"));
    assert_read(&format!("2026-03-02 invoked: {answer}"));
    assert_read(&json!({"cause": answer.to_string()}).to_string());
}

#[test]
fn structlogs_stacks_are_put_in_an_events_order_with_their_locals() {
    let stack = |name: &str, locals| {
        let frames = json!([{"filename": "", "lineno": -1, "name": "Skipped frames: 3"}, {"filename": "saw.py", "lineno": 2, "name": "f", "locals": locals}]);
        json!({"exc_type": name, "exc_value": "no", "frames": frames})
    };
    let stacks = [
        stack(
            "Refusal",
            json!({"note": "'long'+40", "sizes": "[1, ... +9]"}),
        ),
        stack("KeyError", json!(null)),
    ];

    let crash =
        only(json!({"timestamp": "2026-03-02T10:00:00Z", "error_detail": stacks}).to_string());

    assert_eq!(outline(&crash), ["f:2 KeyError: no", "f:2 Refusal: no"]);
    assert_eq!(
        json!(crash.exceptions[1].frames[0].locals),
        json!({"note": "'long...", "sizes": "[1, ...]"})
    );
    assert!(crash.timestamp.is_some());
}

#[test]
fn a_pools_crash_is_its_workers() {
    let crash = only(format!(
        "multiprocessing.pool.RemoteTraceback: \n\"\"\"\nTraceback (most recent call last):\n  \
         File \"/usr/lib/python3.12/multiprocessing/pool.py\", line 125, in worker\n{FRAMES}KeyError: 'oak'\n\"\"\"\n\n\
         The above exception was the direct cause of the following exception:\n\n\
         Traceback (most recent call last):\n  File \"/srv/mill/batch.py\", line 3, in run\nKeyError: 'oak'\n"
    ));

    assert_eq!(outline(&crash), [format!("worker:125 {}", OUTLINE[0])]);
}

const PIECES: &[&str] = &[
    "\n",
    "\n",
    "\n",
    "  ",
    "é",
    "\"",
    "{",
    "}",
    ",",
    "```",
    "KeyError: 'a'",
    "[ERROR] ",
    "Traceback (most recent call last)",
    ":",
    "File \"a.py\", line 1, in f",
    "File \"\"a.py\"\", line 1",
    "File \"a.py\" in f",
    "Exception Type: A at /",
    "Exception Value:",
    "META:",
    "POST:",
    "HTTP_ = 'é'",
    "**Type:** A",
    "**Value:** ",
    " f in a.py [Line 1] (In app)",
    "Variable values:",
    "----> 1 ",
    "File a.py:1, in f()",
    "\"stackTrace\": [[]], \"errorType\": \"A\"",
    "\"a\": [{\"exc_type\": \"A\"}]",
];

proptest! {
    #![proptest_config(seeded::config(1500))]

    #[test]
    fn any_mix_of_shapes_gives_only_crashes_with_frames(text in seeded::text_from(PIECES)) {
        for logged in log(text).crashes {
            prop_assert!(logged.crash.exceptions.iter().any(|exception| !exception.frames.is_empty()));
        }
    }
}
