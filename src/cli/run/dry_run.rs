//! `--dry-run`: what was read, and what would be tried.

use std::sync::Arc;

use serde_json::{Value, json};

use super::crashes::Numbered;
use crate::cli::{Exit, Failure, print_data};
use crate::crash::{Crash, as_traceback};
use crate::model::finding::Refusal;
use crate::pipeline;
use crate::python::{self, EntryPoint, Preview};
use crate::repository::Snapshot;
use crate::support::text::printable;

pub fn show(
    crashes: &[Numbered],
    snapshot: &Arc<Snapshot>,
    as_json: bool,
) -> Result<Exit, Failure> {
    let (mut documents, mut texts) = (Vec::new(), Vec::new());
    for numbered in crashes {
        let crash: &Crash = &numbered.crash;
        let preview = match pipeline::screen(crash).and_then(|finding| finding.result.err()) {
            Some(refusal) => Err(refusal),
            None => python::preview(crash, snapshot)?,
        };
        documents.push(json!({
            "number": numbered.number,
            "count": numbered.count,
            "line": numbered.line,
            "crash": crash,
            "plan": preview.as_ref().ok(),
            "reason": preview.as_ref().err(),
        }));
        let heading = (crashes.len() > 1).then(|| numbered.heading());
        texts.extend(
            heading
                .into_iter()
                .chain([as_traceback(crash), describe(crash, &preview)]),
        );
    }
    texts.retain(|text| !text.is_empty());
    if as_json {
        print_data(format!(
            "{:#}",
            json!({"schema": 1, "crashes": Value::from(documents)})
        ))?;
    } else {
        print_data(printable(&texts.join("\n\n")))?;
    }
    Ok(Exit::Done)
}

fn describe(crash: &Crash, preview: &Result<Preview, Refusal>) -> String {
    let preview = match preview {
        Ok(preview) => preview,
        Err(refusal) => {
            return format!(
                "No plan: {}\n  next step  {}",
                refusal.message, refusal.next_step
            );
        }
    };
    let mut lines = vec![
        "Plan: these entry points are tried in turn, until one crashes in the same way.".to_owned(),
    ];
    for (
        rank,
        EntryPoint {
            kind,
            name,
            recorded,
            missing,
        },
    ) in (1..).zip(&preview.entry_points)
    {
        lines.push(format!("{rank:>3}. {kind} {name}"));
        for (label, names) in [("recorded", recorded), ("to infer or make up", missing)] {
            lines.extend(
                (!names.is_empty()).then(|| format!("       {label}: {}", names.join(", "))),
            );
        }
    }
    lines.extend(preview.frames.last().map(|site| {
        format!(
            "  at         {}:{} in {}",
            site.file, site.line, site.function
        )
    }));
    lines.push(format!("  test       {}", preview.test_path));
    let replaced = crash.replacements.len();
    lines.extend((replaced > 0).then(|| format!("  redacted   {replaced} of the crash's values")));
    lines.join("\n")
}
