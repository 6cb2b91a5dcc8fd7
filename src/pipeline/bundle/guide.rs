//! `repro.md`: the steps, what to expect, and what was assumed.

use crate::crash::Crash;
use crate::model::finding::{Finding, Origin, Reproduction};
use crate::support::markdown::{block, code, sentence};

pub fn write(
    crash: &Crash,
    finding: &Finding,
    test: &Reproduction,
    python: &str,
    commit: &str,
) -> String {
    let mut parts = vec![
        "# A crash, reproduced".to_owned(),
        "## Steps".into(),
        format!("With Python {python}, in this folder or in its dev container:"),
        block("text", "python reproduce.py", 100),
        format!(
            "That installs `requirements.txt` into `.venv` and runs {} on the code in `source/`, with no sandbox. \
             To try a fix, edit `source/`, or copy the test into your checkout and add `--repo PATH`.",
            code(&test.test_path, 300)
        ),
        "## Expected".into(),
        format!(
            "{} runs without this exception, and the test passes.",
            code(&test.entry_point, 200)
        ),
        "## Actual".into(),
    ];
    if let Some(site) = &finding.site {
        let place = format!(
            "{}:{}",
            site.file.as_deref().unwrap_or_default(),
            site.line.unwrap_or_default()
        );
        parts.push(format!("The test fails at {} with:", code(&place, 300)));
        parts.push(block(
            "text",
            &format!("{}: {}", site.type_name, site.message),
            2000,
        ));
    }
    parts.extend(test.cause.iter().map(|cause| sentence(cause, 500)));

    let mut assumptions = vec![format!(
        "- The code is that of commit {}.",
        code(commit, 64)
    )];
    if !crash.has_locals() {
        assumptions.push(
            "- The crash had no local variables, so no value is known to be production's.".into(),
        );
    }
    for value in test
        .values
        .iter()
        .filter(|value| matches!(value.origin, Origin::Inferred | Origin::MadeUp))
    {
        let origin = match value.origin {
            Origin::MadeUp => "made up",
            Origin::StandIn => "a stand-in",
            _ => "inferred",
        };
        assumptions.push(format!(
            "- {} is {origin}: {}",
            code(&value.name, 80),
            code(&value.text, 120)
        ));
    }
    parts.extend([
        "## Assumptions".into(),
        assumptions.join("\n"),
        "`data.json` has the test's values and the crash without its values, `run.log` the steps that were taken, and \
         `evidence.json` the sealed record."
            .into(),
    ]);
    parts.join("\n\n") + "\n"
}
