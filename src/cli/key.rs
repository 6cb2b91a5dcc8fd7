//! `crashcase key`

use anyhow::anyhow;

use super::{Exit, Failure, print_data};
use crate::app::services::Services;
use crate::config::settings::{SettingError, Settings};
use crate::crash::recording::{MOST_KEYS, RecorderKeys};
use crate::evidence::{DigestKey, PublicKey, Signer, keyring};
use crate::pipeline::Pipeline;
use crate::store::{local_key, rotate_local_keys};

/// Show the key that seals evidence, or move to a new key.
#[derive(clap::Args)]
pub struct Args {
    #[command(subcommand)]
    action: Action,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Print the public key as PEM, for `crashcase verify --key`.
    Public {
        /// Also print the retired keys, which earlier evidence verifies with.
        #[arg(long)]
        all: bool,
    },
    /// Print the key to which the recorder seals, for `CrashcaseIntegration(public_key=…)`.
    Recorder {
        /// To rotate the key, deploy the next. Recordings under any number still open.
        #[arg(long, default_value_t = 1, value_parser = clap::value_parser!(u8).range(1..=i64::from(MOST_KEYS)))]
        number: u8,
    },
    /// Seal with a new key from now on, and print its public half. The old one is retired.
    Renew,
    /// Encrypt everything that is under CRASHCASE_PREVIOUS_MASTER_KEY anew, under CRASHCASE_MASTER_KEY.
    Rotate,
}

pub async fn execute(args: Args, settings: Settings) -> Result<Exit, Failure> {
    match args.action {
        Action::Public { all: false } => {
            print_data(signer(&settings)?.public_key().to_pem().trim_end())?
        }
        Action::Public { all: true } => print_data(
            own_keys(&settings)?
                .iter()
                .map(PublicKey::to_pem)
                .collect::<String>()
                .trim_end(),
        )?,
        Action::Recorder { number } => print_data(
            RecorderKeys::load(&settings)
                .map_err(unreadable)?
                .public(number),
        )?,
        Action::Renew => {
            let key = keyring::renew(&settings)?;
            eprintln!(
                "Copy evidence.key and retired-keys.pem to every other data folder, and restart every process. Where \
                 a data folder does not last, put them into CRASHCASE_EVIDENCE_KEY and CRASHCASE_RETIRED_KEYS."
            );
            print_data(key.to_pem().trim_end())?
        }
        Action::Rotate => rotate(settings).await?,
    }
    Ok(Exit::Done)
}

async fn rotate(settings: Settings) -> Result<(), Failure> {
    let Some(previous) = settings.previous_master_key() else {
        return Err(Failure::input(anyhow!("CRASHCASE_PREVIOUS_MASTER_KEY is not set"))
            .hint("set it to the old key and CRASHCASE_MASTER_KEY to the new one, and restart every process first"));
    };
    let services = Services::open(settings).await?;
    let retired = Signer::derived_from(&previous).public_key();
    keyring::retire(&services.settings, &retired)?;
    services.store.retire_key(&retired).await?;
    rotate_local_keys(&services.settings)?;
    RecorderKeys::retire(&services.settings, &previous)?;
    let count = services.store.rotate_key().await?;
    services.store.close().await;
    eprintln!("Encrypted {count} values anew. CRASHCASE_PREVIOUS_MASTER_KEY can now be removed.");
    eprintln!(
        "Keep this public key: unless you have an evidence.key, earlier evidence verifies only with it."
    );
    print_data(retired.to_pem().trim_end())
}

pub fn signer(settings: &Settings) -> Result<Signer, Failure> {
    Signer::load_or_create(settings).map_err(unreadable)
}

pub fn digest_key(settings: &Settings) -> Result<DigestKey, Failure> {
    local_key(settings, DigestKey::PURPOSE)
        .map(DigestKey::new)
        .map_err(unreadable)
}

/// For a command with no database.
pub fn pipeline(settings: Settings) -> Result<Pipeline, Failure> {
    Ok(Pipeline {
        signer: signer(&settings)?,
        digest_key: Some(digest_key(&settings)?),
        settings,
        sandbox: None,
    })
}

pub fn own_keys(settings: &Settings) -> Result<Vec<PublicKey>, Failure> {
    keyring::all(settings).map_err(unreadable)
}

fn unreadable(error: anyhow::Error) -> Failure {
    if error.is::<SettingError>() {
        return error.into();
    }
    Failure::machine(error)
        .hint("set CRASHCASE_DATA_DIR to a folder of your own, or restore its key file")
}
