//! `crashcase check`

use std::path::PathBuf;

use serde_json::json;

use super::output::OutputFile;
use super::subject::{Subject, explain, quoted};
use super::{Exit, Failure, key, print_data};
use crate::config::settings::Settings;
use crate::evidence::{self, Fix};
use crate::followup::short;
use crate::model::check::{Check, Nearby, Outcome, TestState};
use crate::support::text::printable;

/// Run a sealed test on a commit. Exits with 0 if its crash is gone and 1 if not.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  crashcase check evidence.json --repo . --key key.pem")]
pub struct Args {
    #[command(flatten)]
    pub(super) subject: Subject,
    /// The commit to check.
    #[arg(long = "ref", value_name = "REF", default_value = "HEAD")]
    reference: String,
    /// Check the files as they are now, committed or not.
    #[arg(long, conflicts_with_all = ["reference", "seal"])]
    working_tree: bool,
    /// The commit before the change, for the tests near it [default: the one that the test was sealed on]
    #[arg(long, value_name = "REF")]
    base: Option<String>,
    /// Also exit with 1 if the test was changed, skipped or deleted, or a test near the change broke.
    #[arg(long)]
    strict: bool,
    /// If the result is green, write an attestation of that here, signed with this machine's key.
    #[arg(long, value_name = "FILE")]
    seal: Option<PathBuf>,
    /// Print the result as JSON.
    #[arg(long)]
    json: bool,
}

pub async fn execute(args: Args, settings: Settings) -> Result<Exit, Failure> {
    let seal = args
        .seal
        .as_ref()
        .map(|path| OutputFile::reserve(path, evidence::is_fix))
        .transpose()?;
    let mut opened = args.subject.open(&settings).await?;
    let mut commit = opened.commit(&args.reference).await?;
    if args.working_tree {
        let tree = super::run::working_tree(&opened.repository).await?;
        (opened.repository, commit) = (tree.repository, tree.commit);
    }
    let baseline = match &args.base {
        Some(base) => Some(opened.commit(base).await?),
        None => opened
            .repository
            .find(&opened.sealed.commit)
            .await
            .map_err(explain)?,
    };
    let checking = opened.with_sandbox(&settings, async |it| {
        it.check(&commit, baseline.as_deref(), args.strict).await
    });
    let check = checking.await?;

    if let Some(seal) = &seal {
        let narrative = settings.narrative.as_deref();
        let fix = Fix {
            sealed: &opened.sealed,
            check: &check,
            pull_request_url: None,
            merged_at: None,
            narrative,
        };
        match evidence::seal_fix(&fix, &key::signer(&settings)?) {
            Some(attestation) => seal.write(attestation.as_bytes())?,
            None => eprintln!("note: nothing was sealed, since the result is not green"),
        }
    }
    print_data(if args.json {
        format!("{:#}", json!(check))
    } else {
        printable(&summary(&check))
    })?;
    let holds = if args.strict {
        check.is_clean()
    } else {
        check.outcome.is_crash_gone()
    };
    Ok(if holds { Exit::Done } else { Exit::Refused })
}

fn summary(check: &Check) -> String {
    let mut lines = vec![format!(
        "Commit {}: {}.",
        short(&check.commit),
        check.standing.label()
    )];
    lines.push(check.outcome.describe(quoted));
    match (&check.outcome, check.test_file.state) {
        (_, TestState::ExpectsError) => {
            lines.push("The commit's own copy expects that error, and passes.".into())
        }
        (Outcome::RaisesOnPurpose { expectation, .. }, _) => {
            lines.push(format!(
                "If that is right, put the test's call under:\n    {expectation}"
            ));
        }
        (_, TestState::Missing) => lines.push("The commit does not hold the test.".into()),
        _ => {}
    }
    let Nearby {
        files,
        passed,
        regressions,
        problem,
        ..
    } = &check.nearby;
    lines.push(match problem {
        Some(problem) => format!("The tests near the change were not compared: {problem}."),
        None if files.is_empty() => "The project has no tests near the change.".into(),
        None => format!(
            "Near the change, {passed} tests pass, and {} that passed before fail now.",
            regressions.len()
        ),
    });
    lines.extend(
        regressions
            .iter()
            .map(|test| format!("    {}", test.replace('\n', " "))),
    );
    lines.extend(check.nearby.others.describe(quoted));
    if !check.changed_setup.is_empty() {
        lines.push(
            "The set-up that the test runs under was changed, which can decide its result.".into(),
        );
        lines.extend(
            check
                .changed_setup
                .iter()
                .map(|path| format!("    {}", path.replace('\n', " "))),
        );
    }
    lines.extend((!check.diff.is_empty()).then(|| format!("\n{}", check.diff.trim_end())));
    lines.join("\n")
}
