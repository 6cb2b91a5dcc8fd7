//! `crashcase audit`

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use anyhow::anyhow;
use uuid::Uuid;

use super::trust::Trust;
use super::{Exit, Failure, input, key, print_data};
use crate::config::settings::Settings;
use crate::evidence::audit::{self, Entry};
use crate::evidence::{Checkpoint, PublicKey};
use crate::store::Store;
use crate::support::text::printable;

const MAX_CHECKPOINT_BYTES: usize = 1 << 20;
const MAX_TRAIL_BYTES: usize = 1 << 30;

/// Show and check the audit trail.
#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  crashcase audit checkpoint ID > kept.json\n  \
                        crashcase audit verify --checkpoint kept.json"
)]
pub struct Args {
    #[command(subcommand)]
    action: Action,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Print an installation's trail, a line of JSON for each entry.
    Show { installation: Uuid },
    /// Print a signed checkpoint of an installation's trail, to be kept somewhere else.
    Checkpoint { installation: Uuid },
    /// Look for changed, removed and reordered entries. Exits with 0 if there are none and 1 if there are.
    Verify(Verification),
}

#[derive(clap::Args)]
struct Verification {
    /// Only this installation's trail [default: all, those of deleted installations too]
    installation: Option<Uuid>,
    /// Check this file, as `audit show` prints it, with no database.
    #[arg(long, value_name = "FILE", conflicts_with = "installation")]
    trail: Option<PathBuf>,
    /// A checkpoint that was kept elsewhere, which also shows a tail that was cut off. May be repeated.
    #[arg(long, value_name = "FILE")]
    checkpoint: Vec<PathBuf>,
    #[command(flatten)]
    trust: Trust,
}

pub async fn execute(Args { action }: Args, settings: Settings) -> Result<Exit, Failure> {
    if let Action::Verify(
        verification @ Verification {
            trail: Some(path), ..
        },
    ) = &action
    {
        return verify_file(path, verification).map(|()| Exit::Done);
    }
    let store = Store::open(&settings).await?;
    let done = act(action, &store, &settings).await;
    store.close().await;
    done.map(|()| Exit::Done)
}

async fn act(action: Action, store: &Store, settings: &Settings) -> Result<(), Failure> {
    match action {
        Action::Show { installation } => {
            store
                .trail_ends(Some(installation))
                .await?
                .pop()
                .ok_or_else(|| no_trail(installation))?;
            print_data(printable(
                &store.trail_lines(installation).await?.join("\n"),
            ))
        }
        Action::Checkpoint { installation } => {
            let end = store
                .trail_ends(Some(installation))
                .await?
                .pop()
                .ok_or_else(|| no_trail(installation))?;
            check(
                installation,
                &store.trail_lines(installation).await?,
                std::slice::from_ref(&end),
            )?;
            print_data(end.seal(&key::signer(settings)?).trim_end())
        }
        Action::Verify(verification) => verify_stored(&verification, store, settings).await,
    }
}

async fn verify_stored(
    verification: &Verification,
    store: &Store,
    settings: &Settings,
) -> Result<(), Failure> {
    let mut trusted = verification.trust.keys()?;
    if trusted.is_empty() {
        trusted = key::own_keys(settings)?;
    }
    let only = verification.installation;
    let kept = kept_checkpoints(verification, &trusted)?;
    let mut checkpoints = store.trail_ends(only).await?;
    for envelope in store.checkpoints(only).await? {
        let opened = Checkpoint::open(envelope.as_bytes(), &trusted).map_err(|flaw| {
            Failure::refused(anyhow!(flaw).context("a stored checkpoint does not verify"))
                .hint("if the key was changed, pass each public key that was ever used with --key")
        })?;
        checkpoints.push(opened.0);
    }
    checkpoints.extend(kept.iter().cloned());
    if let Some(only) = only {
        require_trail(only, &kept)?;
        checkpoints.first().ok_or_else(|| no_trail(only))?;
    }
    let trails: BTreeSet<Uuid> = checkpoints
        .iter()
        .map(|checkpoint| checkpoint.trail)
        .collect();
    if trails.is_empty() {
        return print_data("There is no trail yet.");
    }
    for trail in trails {
        let length = check(trail, &store.trail_lines(trail).await?, &checkpoints)?.len();
        print_whole(trail, length, &kept)?;
    }
    Ok(())
}

fn verify_file(path: &Path, verification: &Verification) -> Result<(), Failure> {
    let trusted = verification.trust.keys()?;
    let kept = kept_checkpoints(verification, &trusted)?;
    let bytes = input::read(path, MAX_TRAIL_BYTES)?;
    let text = String::from_utf8_lossy(&bytes);
    let lines: Vec<&str> = text.lines().collect();
    let named = lines
        .iter()
        .find_map(|line| serde_json::from_str::<Entry>(line).ok())
        .map(|entry| entry.trail);
    let trail = named
        .or(kept.first().map(|checkpoint| checkpoint.trail))
        .ok_or_else(|| {
            Failure::input(anyhow!(
                "`{}` holds no entry of an audit trail",
                path.display()
            ))
            .hint("give it the output of `crashcase audit show`, or an export's trail.jsonl")
        })?;
    require_trail(trail, &kept)?;
    print_whole(trail, check(trail, &lines, &kept)?.len(), &kept)?;
    if trusted.is_empty() && !kept.is_empty() {
        print_data("No trusted key was given: anyone could have signed the checkpoint.")?;
    }
    Ok(())
}

fn kept_checkpoints(
    verification: &Verification,
    trusted: &[PublicKey],
) -> Result<Vec<Checkpoint>, Failure> {
    let read = |path: &PathBuf| {
        let opened = Checkpoint::open(&input::read(path, MAX_CHECKPOINT_BYTES)?, trusted);
        let flawed = |flaw| {
            Failure::refused(anyhow!(
                "the checkpoint `{}` does not verify: {flaw}",
                path.display()
            ))
        };
        opened.map(|(checkpoint, _)| checkpoint).map_err(flawed)
    };
    verification.checkpoint.iter().map(read).collect()
}

/// Otherwise a checkpoint that was given would be passed over in silence.
fn require_trail(trail: Uuid, kept: &[Checkpoint]) -> Result<(), Failure> {
    match kept.iter().find(|checkpoint| checkpoint.trail != trail) {
        Some(other) => Err(Failure::input(anyhow!(
            "a checkpoint is of trail {}, not of {trail}",
            other.trail
        ))),
        None => Ok(()),
    }
}

fn check(
    trail: Uuid,
    lines: &[impl AsRef<str>],
    checkpoints: &[Checkpoint],
) -> Result<Vec<Entry>, Failure> {
    audit::check(trail, lines, checkpoints).map_err(|found| {
        Failure::refused(anyhow!(found).context(format!("the trail of {trail} is broken")))
    })
}

fn print_whole(trail: Uuid, length: usize, kept: &[Checkpoint]) -> Result<(), Failure> {
    let reach = match kept
        .iter()
        .filter(|it| it.trail == trail)
        .map(|it| it.length)
        .max()
    {
        Some(counted) => format!("The first {counted} are as the given checkpoint saw them."),
        None => "Only a --checkpoint that was kept elsewhere can show that none were cut off."
            .to_owned(),
    };
    print_data(format_args!(
        "The trail of {trail} is whole: {length} entries. {reach}"
    ))
}

fn no_trail(installation: Uuid) -> Failure {
    Failure::input(anyhow!("there is no trail of installation {installation}"))
        .hint("see `crashcase installation list`")
}
