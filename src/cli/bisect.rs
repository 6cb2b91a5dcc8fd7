//! `crashcase bisect`

use anyhow::anyhow;
use serde_json::json;

use super::subject::{Subject, explain};
use super::{Exit, Failure, print_data};
use crate::config::settings::Settings;
use crate::followup::{Origin, short};

const LONGEST_HISTORY: usize = 100_000;

/// Find the first commit at which a sealed test is red, following first parents.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  crashcase bisect evidence.json --repo ~/shop")]
pub struct Args {
    #[command(flatten)]
    pub(super) subject: Subject,
    /// Where to start, with the test red [default: the commit that it was sealed on]
    #[arg(long, value_name = "REF")]
    bad: Option<String>,
    /// Look no further back than this commit.
    #[arg(long, value_name = "REF")]
    good: Option<String>,
    /// How many commits to try at most.
    #[arg(long, value_name = "N", default_value_t = 40, value_parser = clap::value_parser!(u16).range(1..))]
    max_trials: u16,
    /// Print the result as JSON.
    #[arg(long)]
    json: bool,
}

pub async fn execute(args: Args, settings: Settings) -> Result<Exit, Failure> {
    let opened = args.subject.open(&settings).await?;
    let bad = opened
        .commit(args.bad.as_ref().unwrap_or(&opened.sealed.commit))
        .await?;
    let mut history = opened
        .repository
        .first_parents(&bad, LONGEST_HISTORY)
        .await
        .map_err(explain)?;
    if let Some(name) = &args.good {
        let good = opened.commit(name).await?;
        let position = history.iter().position(|commit| *commit == good);
        let unrelated = || {
            Failure::input(anyhow!(
                "`{name}` is not among the first parents of {}",
                short(&bad)
            ))
        };
        history.truncate(position.ok_or_else(unrelated)? + 1);
    }
    let origin = opened
        .with_sandbox(&settings, async |it| {
            it.bisect(&history, args.max_trials.into()).await
        })
        .await?;

    print_data(if args.json {
        format!("{:#}", json!(origin))
    } else {
        summary(&origin, &bad)
    })?;
    Ok(if origin.first_red.is_some() {
        Exit::Done
    } else {
        Exit::Refused
    })
}

fn summary(origin: &Origin, start: &str) -> String {
    let trials = origin
        .trials
        .iter()
        .map(|step| format!("  {}  {}\n", short(&step.commit), step.outcome.label()));
    let conclusion = match (&origin.first_red, &origin.last_good, origin.undecided) {
        (None, ..) => format!(
            "The test is not red on {}, so there is nothing to search for.",
            short(start)
        ),
        (Some(red), Some(_), 0) => {
            format!("The first red commit is {red}. The crash does not happen on its parent.")
        }
        (Some(red), None, 0) => {
            format!("The test is red on {red}, the oldest commit that there was to try.")
        }
        (Some(red), good, count) => format!(
            "The oldest commit seen red is {red}.\nThe crash may have begun in one of the {count} before it, on which \
             the test could not run or was not tried.{}",
            good.as_ref()
                .map(|good| format!(" It does not happen on {}.", short(good)))
                .unwrap_or_default()
        ),
    };
    trials.chain([conclusion]).collect()
}
