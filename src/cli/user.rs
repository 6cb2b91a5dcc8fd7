//! `crashcase user`

use anyhow::anyhow;
use uuid::Uuid;

use super::{Exit, Failure, installation, print_data};
use crate::app::services::Services;
use crate::config::settings::Settings;
use crate::evidence::audit::Actor;
use crate::model::role::Role;
use crate::server;
use crate::store::{Credential, User};

/// Say who may use the dashboard and the API.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  crashcase user add you@example.com --role admin")]
pub struct Args {
    #[command(subcommand)]
    action: Action,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Add a user or set their access, and print a one-time link at which they choose a password.
    Add {
        #[arg(value_parser = User::check_email)]
        email: String,
        #[arg(long)]
        role: Role,
        /// Limit them to these installations [default: all, present and future]
        #[arg(long, value_name = "IDS", value_delimiter = ',')]
        installations: Option<Vec<Uuid>>,
    },
    /// List the users.
    List,
    /// Remove a user with their sessions and tokens.
    Remove {
        #[arg(value_parser = User::check_email)]
        email: String,
    },
    /// Print a new API token that has this user's access, for a year.
    Token {
        #[arg(value_parser = User::check_email)]
        email: String,
    },
}

pub async fn execute(args: Args, settings: Settings) -> Result<Exit, Failure> {
    let services = Services::open(settings).await?;
    let output = act(args.action, &services).await;
    services.store.close().await;
    print_data(output?)?;
    Ok(Exit::Done)
}

async fn act(action: Action, services: &Services) -> Result<String, Failure> {
    let store = &services.store;
    let find = async |email: String| {
        let user = store
            .users()
            .await?
            .into_iter()
            .find(|user| user.email == email);
        user.ok_or_else(|| {
            Failure::input(anyhow!("there is no user {email}")).hint("see `crashcase user list`")
        })
    };
    Ok(match action {
        Action::Add {
            email,
            role,
            installations,
        } => {
            for id in installations.iter().flatten() {
                installation::find(services, *id).await?;
            }
            server::invite(
                services,
                &store
                    .save_user(&email, role, installations.as_deref(), Actor::Operator)
                    .await?,
            )
            .await?
        }
        Action::List => store
            .users()
            .await?
            .iter()
            .map(line)
            .collect::<Vec<_>>()
            .join("\n"),
        Action::Remove { email } => {
            store
                .delete_user(find(email.clone()).await?.id, Actor::Operator)
                .await?;
            format!("Removed {email}.")
        }
        Action::Token { email } => {
            store
                .issue(find(email).await?.id, Credential::Token, "command line")
                .await?
        }
    })
}

fn line(user: &User) -> String {
    let own = user.installations.as_ref().map(|ids| {
        ids.iter()
            .map(Uuid::to_string)
            .collect::<Vec<_>>()
            .join(",")
    });
    format!(
        "{}  {}  {}",
        user.email,
        if user.is_admin() { "admin" } else { "viewer" },
        own.unwrap_or("all".into())
    )
}
