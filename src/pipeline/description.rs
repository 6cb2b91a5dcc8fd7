//! The pull request's description: first what an on-call engineer needs, then the evidence, folded.
//!
//! Every piece has a limit of its own, and together they stay under GitHub's 65,536 characters.

use super::proposal::short_id;
use crate::crash::Crash;
use crate::evidence::{PublicKey, Record, environment_sha256};
use crate::model::finding::{Origin, Reproduction};
use crate::privacy::neutral::{Kept, Reason};
use crate::support::digest::sha256;
use crate::support::markdown::{block, cell, code, sentence};

const NO_TWIN: &str = "**No healthy variant of this test ran to its end**, \
    so the fixed code may need more set-up than the test has.";
const MAX_VALUES: usize = 12;
const MAX_KEPT: usize = 40;
const MAX_URL_LENGTH: usize = 300;

pub fn write(record: &Record, test: &Reproduction, evidence: &str, key: &PublicKey) -> String {
    let crash: &Crash = record.crash;
    let site = record.finding.site.as_ref();
    let paragraphs = [
        Some(headline(record)),
        site.map(|site| {
            block(
                "text",
                &first_lines(&format!("{}: {}", site.type_name, site.message)),
                600,
            )
        }),
        test.cause
            .as_deref()
            .map(|cause| format!("**Cause:** {}", sentence(cause, 500))),
        (test.neutral.as_ref().filter(|it| it.twin.is_none())).map(|_| NO_TWIN.to_owned()),
        Some(format!(
            "This adds one test, {} {}. It is **red while the crash happens** and green once it doesn't. \
             Push your change to this branch, and run it with:",
            if test.neutral.is_some() {
                "which calls"
            } else {
                "not written by crashcase:"
            },
            code(&test.entry_point, 120)
        )),
        Some(block("text", &test.command, 1000)),
        values(test),
        test.neutral.as_ref().map(|neutral| kept(&neutral.kept)),
        provenance(crash, test).filter(|_| test.neutral.is_some()),
        Some(seal(record, test, evidence, key)),
    ];
    paragraphs
        .into_iter()
        .flatten()
        .collect::<Vec<_>>()
        .join("\n\n")
        + "\n"
}

fn headline(record: &Record) -> String {
    let crash: &Crash = record.crash;
    let mut line = format!("Reproduces {}", issue_link(crash));
    if let Some(site) = &record.finding.site {
        line += &format!(": {}", code(&site.type_name, 100));
        line.extend(
            site.function
                .as_deref()
                .map(|function| format!(" in {}", code(function, 100))),
        );
        if let (Some(file), Some(number)) = (&site.file, site.line) {
            line += &format!(" at {}", code(&format!("{file}:{number}"), 200));
        }
    }
    if let Some(time) = crash.timestamp {
        line += &format!(", seen on {}", time.format("%Y-%m-%d at %H:%M UTC"));
        line.extend(
            crash
                .environment
                .as_deref()
                .map(|name| format!(" in {}", code(name, 40))),
        );
    }
    line + "."
}

/// Sentry itself writes `web_url` into a webhook, over whatever the event held.
fn issue_link(crash: &Crash) -> String {
    let name = match short_id(crash).or(crash.issue.id.as_deref()) {
        Some(id) => format!("Sentry issue {}", code(&id.replace(['[', ']'], ""), 60)),
        None if crash.is_from_log => "a crash from a traceback".to_owned(),
        None => "a crash that Sentry recorded".to_owned(),
    };
    let is_plain = |url: &&str| {
        let allowed =
            |character: char| character.is_ascii_alphanumeric() || "-._~:/?&=%".contains(character);
        url.len() <= MAX_URL_LENGTH
            && (url.starts_with("https://") || url.starts_with("http://"))
            && url.chars().all(allowed)
            // A link to an issue on GitHub would leave a backlink there.
            && !url.to_lowercase().contains("github")
    };
    match crash.issue.web_url.as_deref().filter(is_plain) {
        Some(url) => format!("[{name}]({url})"),
        None => name,
    }
}

fn first_lines(text: &str) -> String {
    let mut lines: Vec<_> = text.trim_end_matches([':', ' ']).lines().take(7).collect();
    if let Some(last) = lines.get_mut(6) {
        *last = "…";
    }
    lines.join("\n")
}

fn values(test: &Reproduction) -> Option<String> {
    if test.values.is_empty() {
        return None;
    }
    // Where some must go, those stay that a reviewer should doubt.
    let mut shown: Vec<_> = test.values.iter().enumerate().collect();
    shown.sort_by_key(|(_, value)| std::cmp::Reverse(value.origin));
    shown.truncate(MAX_VALUES);
    shown.sort_by_key(|(position, _)| *position);

    let mut table = "| Name | Value in the test | Origin |\n| --- | --- | --- |".to_owned();
    for (_, value) in shown {
        let origin = match value.origin {
            Origin::Recorded => "recorded",
            Origin::Inferred => "inferred",
            Origin::Repository => "from the repository",
            Origin::StandIn => "stand-in",
            Origin::MadeUp => "**made up**",
        };
        table += &format!(
            "\n| {} | {} | {origin} |",
            cell(&value.name, 60),
            cell(&value.text, 100)
        );
    }
    if test.values.len() > MAX_VALUES {
        table += &format!(
            "\n| {} more | in the test and the evidence | |",
            test.values.len() - MAX_VALUES
        );
    }
    Some(table)
}

fn kept(kept: &[Kept]) -> String {
    if kept.is_empty() {
        return "The test keeps none of production's texts, numbers and dates.".to_owned();
    }
    let mut text =
        "Of production's texts, numbers and dates the test keeps only these:\n".to_owned();
    for group in kept[..kept.len().min(MAX_KEPT)].chunk_by(|a, b| a.reason == b.reason) {
        let reason = match group[0].reason {
            Reason::Cause => "the crash needs",
            Reason::Shape => "was replaced in a form that the crash needs",
            Reason::InSource => "the repository has already",
            Reason::Ordinary => "could be anyone's",
        };
        let values = Vec::from_iter(group.iter().map(|it| code(&it.text, 60)));
        text += &format!("\n- what {reason}: {}", values.join(", "));
    }
    if kept.len() > MAX_KEPT {
        text += &format!(
            "\n- {} more, which the evidence lists",
            kept.len() - MAX_KEPT
        );
    }
    text
}

fn provenance(crash: &Crash, test: &Reproduction) -> Option<String> {
    let mut sentences = Vec::new();
    if crash.is_from_log && !crash.has_locals() {
        sentences.push(
            "The traceback has no local variables, so the test's values are made up or inferred."
                .into(),
        );
    }
    let fidelity = test.fidelity;
    if fidelity.recorded > 0 {
        sentences.push(format!(
            "Fidelity: with production's values, the test reproduced {} of {} recorded local variables.",
            fidelity.agreeing, fidelity.recorded
        ));
    }
    (!sentences.is_empty()).then(|| sentences.join(" "))
}

/// The digests, not the envelope, which could be longer than a description may be.
fn seal(record: &Record, test: &Reproduction, evidence: &str, key: &PublicKey) -> String {
    let finding = record.finding;
    let setting = finding.setting.as_ref();
    let seeds: Vec<_> = test
        .observations
        .iter()
        .map(|run| run.hash_seed)
        .take(10)
        .collect();
    let author = match test.neutral {
        Some(_) => "No language model took part.",
        None => "crashcase did not write the test, and a language model may have.",
    };
    let facts = serde_json::json!({
        "test_sha256": sha256(&test.test_source),
        "redacted_event_sha256": sha256(record.crash_text()),
        "environment_sha256": setting.map(environment_sha256),
        "commit": record.commit,
        "release_commit": finding.release_commit,
        "image": setting.map(|setting| &setting.image),
        "runtime": setting.map(|setting| &setting.runtime),
        "sandbox": setting.map(|setting| &setting.conditions),
        "failed_under_hash_seeds": seeds,
        "evidence_path_seal": {"llm_in_evidence_path": test.neutral.is_none()},
        "evidence_sha256": sha256(evidence),
        "key_id": key.id(),
    });
    format!(
        "<details>\n<summary>Sealed evidence</summary>\n\n\
         Plain pytest raised this exception at this line in a fresh container with no network. \
         {author}\n\n{}\n\n\
         The signed record is this run's `evidence.json`. Check it offline with \
         `crashcase verify evidence.json --key key.pem`, where `key.pem` is:\n\n{}\n\n</details>",
        block("json", &format!("{facts:#}"), 8000),
        block("text", &key.to_pem(), 500),
    )
}
