//! `crashcase verify`

use std::path::{Path, PathBuf};

use serde_json::Value;

use super::original::Original;
use super::trust::Trust;
use super::{Exit, Failure, input, print_data};
use crate::app::export;

use crate::evidence::{self, Kind, PublicKey};
use crate::support::text::printable;

pub const MAX_EVIDENCE_BYTES: usize = 100 * 1024 * 1024;

/// Check sealed evidence, offline. Exits with 0 if it is whole and 1 if not.
#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  crashcase key public > key.pem\n  crashcase verify out/evidence.json --key key.pem"
)]
pub struct Args {
    /// An evidence.json, the attestation of a fix or an exported zip, or `-` for standard input.
    evidence: PathBuf,
    /// For the attestation of a fix: the evidence.json that it must be linked to.
    #[arg(long, value_name = "FILE")]
    reproduction: Option<PathBuf>,
    #[command(flatten)]
    trust: Trust,
    #[command(flatten)]
    original: Original,
}

pub async fn execute(args: Args) -> Result<Exit, Failure> {
    let trusted = args.trust.keys()?;
    let bytes = input::read(&args.evidence, export::MAX_BYTES)?;
    if export::is_zip(&bytes) && args.reproduction.is_none() {
        return verify_export(&args.evidence, &bytes, &trusted);
    }
    let verified =
        evidence::verify(&bytes, &trusted).map_err(|flaw| flawed(&args.evidence, flaw))?;
    if let Some(path) = &args.reproduction {
        let first = evidence::verify(&input::read(path, MAX_EVIDENCE_BYTES)?, &trusted)
            .map_err(|it| flawed(path, it))?;
        verified
            .check_link(&first)
            .map_err(|flaw| flawed(&args.evidence, flaw))?;
    }

    let event = args.original.linked(&verified.predicate).await?;

    print_data(match trusted.first() {
        Some(_) => "The evidence is whole, and was sealed by the trusted key.",
        None => {
            "The evidence is whole, but no trusted key was given: anyone could have sealed it.\n\
             To check who did, pass --key with the output of their `crashcase key public`."
        }
    })?;
    let predicate = &verified.predicate;
    let facts = [
        ("status", &predicate["status"]),
        ("reason", &predicate["reason"]["code"]),
        ("exception", &predicate["exception"]["type"]),
        ("test", &predicate["test"]["path"]),
        ("sha256", &predicate["test"]["sha256"]),
        ("commit", &predicate["source"]["commit"]),
        ("follows", &predicate["reproduction"]["sha256"]),
        ("sealed at", &predicate["times"]["finished_at"]),
        ("key", &Value::from(verified.key.id())),
    ];
    for (name, value) in facts {
        if let Some(value) = value.as_str() {
            print_data(format_args!(
                "  {name:<10} {}",
                printable(value).replace('\n', "\\n")
            ))?;
        }
    }
    match (verified.kind, &args.reproduction) {
        (Kind::Fix, Some(_)) => print_data("It is linked to the given reproduction.")?,
        (Kind::Fix, None) => {
            print_data("To check its link to the reproduction, pass that with --reproduction.")?
        }
        _ => {}
    }
    if event.is_some() {
        print_data("It was sealed from the given event.")?;
    }
    if !verified.is_verbatim {
        print_data(
            "Outside what is signed, the file is not as it was written, so its own SHA-256 has changed.",
        )?;
    }
    Ok(Exit::Done)
}

fn verify_export(path: &Path, zip: &[u8], trusted: &[PublicKey]) -> Result<Exit, Failure> {
    let contents = export::verify(zip, trusted).map_err(|flaw| flawed(path, flaw))?;
    print_data(match trusted.first() {
        Some(_) => "The export is whole, and all of it was sealed by trusted keys.",
        None => {
            "The export is whole, but no trusted key was given: anyone could have made it.\n\
             To check who did, pass --key with the output of their `crashcase key public --all`."
        }
    })?;
    let (manifest, kinds) = (&contents.manifest, contents.kinds.iter());
    print_data(format_args!(
        "  installation   {}\n  period         {} to {}\n{}",
        manifest.installation, manifest.from, manifest.to, contents.counts
    ))?;
    let facts = [
        (
            "green commits",
            kinds.filter(|kind| **kind == Kind::Fix).count().to_string(),
        ),
        ("trail entries", contents.entries.to_string()),
        ("erased", contents.erased.to_string()),
    ];
    facts
        .iter()
        .try_for_each(|(name, value)| print_data(format_args!("  {name:<14} {value}")))?;
    Ok(Exit::Done)
}

fn flawed(path: &Path, flaw: impl Into<anyhow::Error>) -> Failure {
    Failure::refused(
        flaw.into()
            .context(format!("`{}` does not verify", path.display())),
    )
}
