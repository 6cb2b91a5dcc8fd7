//! `crashcase matrix`

use serde::Serialize;
use serde_json::json;

use super::subject::{Subject, quoted};
use super::{Exit, Failure, print_data};
use crate::config::settings::Settings;
use crate::followup::short;
use crate::model::check::{Outcome, Trial};
use crate::support::text::printable;

/// Run a sealed test over refs and Python versions, and print a table.
#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  crashcase matrix evidence.json --repo . --ref main,v2.1 --python 3.11,3.13"
)]
pub struct Args {
    #[command(flatten)]
    pub(super) subject: Subject,
    /// The branches, tags or commits.
    #[arg(
        long = "ref",
        value_name = "LIST",
        value_delimiter = ',',
        default_value = "HEAD"
    )]
    references: Vec<String>,
    /// The versions, such as 3.12 [default: the sealed one]
    #[arg(long, value_name = "LIST", value_delimiter = ',', value_parser = version)]
    python: Vec<String>,
    /// Print a JSON array in place of the table.
    #[arg(long)]
    json: bool,
}

#[derive(Serialize)]
struct Cell<'a> {
    #[serde(rename = "ref")]
    reference: &'a str,
    commit: &'a str,
    python: Option<&'a str>,
    runtime: Option<String>,
    outcome: Outcome,
}

fn version(text: &str) -> Result<String, &'static str> {
    let is_minor = text
        .strip_prefix("3.")
        .is_some_and(|minor| minor.parse::<u8>().is_ok());
    is_minor
        .then(|| text.to_owned())
        .ok_or("write it as 3.12, with no third number")
}

pub async fn execute(args: Args, settings: Settings) -> Result<Exit, Failure> {
    let opened = args.subject.open(&settings).await?;
    let mut commits = Vec::new();
    for reference in &args.references {
        commits.push((reference, opened.commit(reference).await?));
    }
    let mut versions: Vec<_> = args
        .python
        .iter()
        .map(|version| Some(version.as_str()))
        .collect();
    versions.extend(args.python.is_empty().then_some(None));
    let running = opened.with_sandbox(&settings, async |rechecker| {
        let mut cells = Vec::new();
        for (reference, commit) in &commits {
            for &python in &versions {
                let Trial { outcome, setting } = rechecker.trial(commit, python).await?;
                cells.push(Cell {
                    reference,
                    commit,
                    python,
                    runtime: setting.map(|it| it.runtime),
                    outcome,
                });
            }
        }
        Ok(cells)
    });
    let cells = running.await?;

    print_data(if args.json {
        format!("{:#}", json!(cells))
    } else {
        printable(&table(&cells, &versions))
    })?;
    Ok(Exit::Done)
}

fn table(cells: &[Cell], versions: &[Option<&str>]) -> String {
    let width = cells
        .iter()
        .map(|cell| cell.reference.chars().count())
        .fold("REF".len(), usize::max);
    let row = |reference: &str, commit: &str, results: Vec<&str>| {
        let results: String = results
            .iter()
            .map(|result| format!("  {result:<17}"))
            .collect();
        format!("{reference:<width$}  {commit:<10}{results}")
            .trim_end()
            .to_owned()
    };
    let mut lines = vec![row(
        "REF",
        "COMMIT",
        versions
            .iter()
            .map(|version| version.unwrap_or("RESULT"))
            .collect(),
    )];
    for cells in cells.chunks(versions.len()) {
        lines.push(row(
            cells[0].reference,
            short(cells[0].commit),
            cells.iter().map(|it| it.outcome.label()).collect(),
        ));
    }
    let odd = cells
        .iter()
        .filter(|cell| !matches!(cell.outcome, Outcome::Passes | Outcome::SameCrash { .. }));
    for Cell {
        reference,
        python,
        outcome,
        ..
    } in odd
    {
        let version = python
            .map(|version| format!(" on {version}"))
            .unwrap_or_default();
        lines.push(format!(
            "\n{reference}{version}: {}",
            outcome.describe(quoted)
        ));
    }
    lines.join("\n")
}
