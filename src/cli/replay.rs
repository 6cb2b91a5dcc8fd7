//! `crashcase replay`

use super::original::Original;
use super::subject::{Subject, quoted};
use super::{Exit, Failure, print_data};
use crate::config::settings::Settings;
use crate::evidence::SealedEnvironment;
use crate::followup::short;
use crate::model::check::Outcome;
use crate::model::finding::Setting;
use crate::support::text::printable;

/// Write a sealed test anew, compare its hash, and run it. Exits with 0 if it crashes as it was sealed.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  crashcase replay evidence.json --repo ~/shop --key key.pem")]
pub struct Args {
    #[command(flatten)]
    pub(super) subject: Subject,
    #[command(flatten)]
    original: Original,
}

pub async fn execute(args: Args, settings: Settings) -> Result<Exit, Failure> {
    let opened = args.subject.open(&settings).await?;
    let sealed = &opened.sealed;
    let commit = opened.commit(&sealed.commit).await?;
    let event = args.original.linked(&sealed.predicate).await?;
    let replay = opened
        .with_sandbox(&settings, async |it| {
            it.replay(&commit, event.as_deref()).await
        })
        .await?;

    let (sha256, ours) = (&sealed.test.sha256, env!("CARGO_PKG_VERSION"));
    let instead = format!(
        "Release {} sealed {sha256}, and that test was run instead.",
        sealed.version
    );
    let origin = if replay.is_from_event {
        "event"
    } else {
        "sealed plan"
    };
    let mut lines = vec![match &replay.written {
        Ok(written) if written == sha256 => {
            format!(
                "Written anew, the test has the sealed SHA-256, {sha256}. It was written from the {origin}."
            )
        }
        Ok(written) => format!(
            "This release ({ours}) writes other bytes, with the SHA-256 {written}.\n{instead}"
        ),
        Err(why) => format!("This release ({ours}) writes no test: {why}.\n{instead}"),
    }];
    lines.extend(
        replay
            .trial
            .setting
            .iter()
            .flat_map(|setting| differences(&sealed.environment, setting)),
    );
    lines.extend(event.map(|_| "The evidence was sealed from the given event.".to_owned()));
    let is_red = matches!(replay.trial.outcome, Outcome::SameCrash { .. });
    lines.push(replay.trial.outcome.describe(quoted));
    lines.push(format!(
        "The replay on {} {}.",
        short(&commit),
        if is_red {
            "bears the evidence out"
        } else {
            "FAILED"
        }
    ));
    print_data(printable(&lines.join("\n")))?;
    Ok(if is_red { Exit::Done } else { Exit::Refused })
}

fn differences(sealed: &SealedEnvironment, here: &Setting) -> Vec<String> {
    let names: std::collections::BTreeSet<_> =
        sealed.packages.keys().chain(here.packages.keys()).collect();
    let packages = names
        .into_iter()
        .map(|name| (&**name, sealed.packages.get(name), here.packages.get(name)));
    let rest = [
        ("image", Some(&sealed.image), Some(&here.image)),
        ("runtime", Some(&sealed.runtime), Some(&here.runtime)),
    ];
    let differing = rest
        .into_iter()
        .chain(packages)
        .filter(|(_, sealed, here)| sealed != here);
    let shown = |value: Option<&String>| value.map_or("none".to_owned(), String::clone);
    let lines: Vec<_> = differing
        .map(|(name, sealed, here)| {
            format!("  {name}: sealed {}, here {}", shown(sealed), shown(here))
        })
        .collect();
    let heading = match lines.is_empty() {
        true => "The image, the runtime and the packages are the sealed ones.",
        false => "The environment differs from the sealed one:",
    };
    [vec![heading.to_owned()], lines].concat()
}
