use std::process::Command;

use chrono::DateTime;
use proptest::prelude::*;
use serde_json::{Value, json};

use super::*;
use crate::crash;
use crate::model::finding::{
    Fidelity, Neutral, Observation, Origin, Reproduction, Setting, Site, TestValue,
};
use crate::privacy::neutral::{Kept, Reason};
use crate::support::seeded;

const COMMIT: &str = "1234567890123456789012345678901234567890";

pub fn sample_crash() -> Crash {
    let mut crash =
        crash::read(include_bytes!("../../tests/cli/fixtures/stored_event.json")).unwrap();
    crash.issue.short_id = Some("MILL-3F".into());
    crash.issue.web_url = Some("https://sentry.example.com/issues/7701/".into());
    crash
}

pub fn sample_finding() -> Finding {
    let site = Site {
        type_name: "ZeroDivisionError".into(),
        message: "integer division or modulo by zero".into(),
        file: Some("saw.py".into()),
        line: Some(3),
        function: Some("planks".into()),
    };
    let value = |name: &str, text: &str, origin| TestValue {
        name: name.into(),
        text: text.into(),
        origin,
    };
    let test = Reproduction {
        test_path: "tests/test_planks.py".into(),
        test_source: "from saw import planks\n\n\ndef test_planks():\n    planks(1, 0, \"ada@example.com\")\n"
            .into(),
        command: "pytest tests/test_planks.py".into(),
        entry_point: "planks".into(),
        frames_left_out: 0,
        cause: Some("Crashes when `width` is `0`; passes when it is 1.".into()),
        fidelity: Fidelity { agreeing: 2, recorded: 3 },
        values: vec![value("length", "1", Origin::MadeUp), value("width", "0", Origin::Recorded)],
        observations: vec![Observation { hash_seed: 0, exit_code: 1, exception: site.clone() }],
        neutral: Some(Neutral { kept: vec![Kept { text: "0".into(), reason: Reason::Ordinary }], ..Neutral::default() }),
    };
    let setting = Setting {
        image: format!("sha256:{}", "a".repeat(64)),
        runtime: "CPython 3.11.9".into(),
        packages: [("pytest".into(), "8.3.0".into())].into(),
        sha256: "e".repeat(64),
        conditions: Default::default(),
    };
    Finding {
        site: Some(site),
        release_commit: None,
        setting: Some(setting),
        result: Ok(test),
    }
}

pub fn outputs(crash: Crash, finding: &Finding) -> anyhow::Result<Outputs> {
    let time = DateTime::from_timestamp(1_750_000_060, 0).unwrap();
    let event = crate::privacy::redact(crash);
    let source =
        python::environment::testing::snapshot(&[("saw.py", "def planks(length, width):")]);
    let (crash, finding) = &disclose(&event, finding.clone(), &source);
    let record = Record {
        crash,
        finding,
        link: Some(DigestKey::new([9; 32].into()).link_to(&event)),
        fingerprint: None,
        commit: COMMIT,
        borrowed: Default::default(),
        narrative: None,
        started_at: time,
        finished_at: time,
    };
    Outputs::new(&record, &Signer::from_seed(&[7; 32]), Vec::new())
}

#[test]
fn a_reproduction_reads_as_a_colleagues_pull_request() {
    let proposal = outputs(sample_crash(), &sample_finding())
        .unwrap()
        .proposal
        .unwrap();

    assert_eq!(
        proposal.title,
        "Reproduce MILL-3F: ZeroDivisionError in planks"
    );
    assert_eq!(proposal.branch, "crashcase/sentry-7701");
    let (first_screen, folded) = proposal.description.split_once("<details>").unwrap();
    insta::assert_snapshot!("first_screen", first_screen.trim_end());
    assert!(folded.contains(&crate::support::digest::sha256(&proposal.test_source)));
}

#[test]
fn the_verdict_has_the_published_fields() {
    let outputs = outputs(sample_crash(), &sample_finding()).unwrap();
    let verdict: Value = serde_json::from_str(&outputs.verdict.to_json()).unwrap();

    assert_eq!(
        Vec::from_iter(outputs.files().map(|(name, _)| name)),
        Outputs::FILE_NAMES
    );
    assert_eq!(
        json!([verdict["schema"], verdict["status"], verdict["reason"]]),
        json!([1, "reproduced", null])
    );
    assert_eq!(
        json!([verdict["exception"]["type"], verdict["exception"]["line"]]),
        json!(["ZeroDivisionError", 3])
    );
    assert_eq!(
        verdict["test"]["sha256"],
        crate::support::digest::sha256(outputs.proposal.unwrap().test_source)
    );
    assert_eq!(
        verdict["sandbox"]["image"],
        format!("sha256:{}", "a".repeat(64))
    );
    assert_eq!(verdict["fidelity"], json!({"agreeing": 2, "recorded": 3}));
}

#[test]
fn a_test_outside_the_repository_is_never_proposed() {
    for path in ["../test_a.py", "/test_a.py", ".git/hooks/test_a.py"] {
        let mut finding = sample_finding();
        finding.result.as_mut().unwrap().test_path = path.into();
        assert!(
            outputs(sample_crash(), &finding)
                .unwrap_err()
                .to_string()
                .contains("not inside the repository")
        );
    }
}

/// Puts the text wherever an event's text can reach.
fn proposal_with(text: &str, values: usize) -> Proposal {
    let (mut crash, mut finding) = (sample_crash(), sample_finding());
    let text = || text.to_owned();
    crash.issue = crash::Issue {
        id: Some(text()),
        short_id: Some(text()),
        web_url: Some(text()),
    };
    crash.environment = Some(text());
    finding.site = Some(Site {
        type_name: text(),
        message: text(),
        file: Some(text()),
        line: Some(1),
        function: Some(text()),
    });
    let test = finding.result.as_mut().unwrap();
    (test.command, test.entry_point, test.cause) =
        (text(), text(), Some(format!("Crashes on `{}`.", text())));
    test.observations[0].exception.message = text();
    test.neutral = Some(Neutral {
        kept: vec![
            Kept {
                text: text(),
                reason: Reason::Cause
            };
            values
        ],
        ..Neutral::default()
    });
    test.values = vec![
        TestValue {
            name: text(),
            text: text(),
            origin: Origin::Recorded
        };
        values
    ];
    outputs(crash, &finding).unwrap().proposal.unwrap()
}

/// What is left once fenced blocks and code spans are taken out, by CommonMark's rules.
pub fn live_text(markdown: &str) -> String {
    let ticks = |text: &str| text.len() - text.trim_start_matches('`').len();
    let mut live = String::new();
    let mut fence = 0;
    for line in markdown.split(['\n', '\r']) {
        let opening = ticks(line.trim_start());
        if fence > 0 {
            fence = if opening >= fence { 0 } else { fence };
        } else if opening >= 3 {
            fence = opening;
        } else {
            let line = if line.starts_with('|') {
                line.replace("\\|", "").replace('|', "\n")
            } else {
                line.to_owned()
            };
            for mut rest in line.split('\n') {
                let mut open = 0;
                while let Some(start) = rest.find('`') {
                    let run = ticks(&rest[start..]);
                    if open == 0 {
                        live += &rest[..start];
                        open = run;
                    } else if run == open {
                        open = 0;
                    }
                    rest = &rest[start + run..];
                }
                assert_eq!(open, 0, "a code span is left open in {line:?}");
                live += rest;
            }
        }
    }
    assert_eq!(fence, 0, "a fence is left open");
    live
}

#[test]
fn the_longest_description_fits_githubs_limit() {
    for character in ["`", "|", "😀", "\u{1b}", "\\|", "fix a-b "] {
        assert!(
            proposal_with(&character.repeat(3000), 40).description.len() < 65_536,
            "{character}"
        );
    }
}

#[rustfmt::skip]
pub const MARKUP: &[&str] = &[
    "`", "```", "\n", "\r", "|", "\\", " ", "@team", "#12", "GH-12", "<img>", "www.a.b", "](", "Fixes ", "Fixes MILL-1",
    "[skip ci]", "..", "a",
];

proptest! {
    #![proptest_config(seeded::config(150))]

    #[test]
    fn event_text_is_never_live(text in seeded::text_from(MARKUP)) {
        let proposal = proposal_with(&text, 1);
        let live = [live_text(&proposal.description), proposal.title, proposal.commit_message].join("\n");
        for active in ["@team", "#12", "GH-12", "<img>", "www.", "](", "[skip ci]"] {
            prop_assert!(!live.contains(active), "{} in {}", active, live);
        }
        let closes = regex::Regex::new(r"\bFixes\s+(MILL-1|#12|GH-12)").unwrap();
        prop_assert!(!closes.is_match(&proposal.description));
        let name = proposal.branch.strip_prefix("crashcase/").unwrap();
        prop_assert!(name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-'));
    }
}

proptest! {
    #![proptest_config(seeded::config(40))]

    #[test]
    fn git_applies_any_patch_to_the_very_bytes(
        path in "[a-zé\"][a-z é\"]{0,5}/t[a-z \t]{0,5}\\.py",
        content in seeded::text_from(&["\n", "\r\n", "+", "--- a\n", "diff --git ", "\\", " ", "é"]),
    ) {
        let folder = tempfile::tempdir().unwrap();
        std::fs::write(folder.path().join("patch"), patch::adding(&path, &content)).unwrap();
        let mut git = Command::new("git");
        git.args(["apply", "patch"]).current_dir(&folder).env("GIT_CONFIG_GLOBAL", "/dev/null");
        let output = git.env("GIT_CEILING_DIRECTORIES", folder.path().parent().unwrap()).output().unwrap();
        prop_assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        prop_assert_eq!(std::fs::read_to_string(folder.path().join(path)).unwrap(), content);
    }
}
