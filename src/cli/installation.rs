//! `crashcase installation`

use std::io::IsTerminal;

use anyhow::{Context, anyhow};
use clap::ValueEnum;
use secrecy::SecretString;
use serde_json::json;
use uuid::Uuid;

use super::{Exit, Failure, print_data};
use crate::app::installation::{Author, Changes, Invalid};
use crate::app::services::Services;
use crate::app::trials;
use crate::config::settings::Settings;
use crate::evidence::audit::Actor;
use crate::model::installation::{Config, Installation, Revised, Secret, TrackerKind};
use crate::server::InstallationView;

/// Connect Sentry to repositories.
#[derive(clap::Args)]
pub struct Args {
    #[command(subcommand)]
    action: Action,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Add an installation and print its webhook URL.
    #[command(after_help = "\
Secrets come from SENTRY_CLIENT_SECRET, SENTRY_AUTH_TOKEN and GITHUB_TOKEN, or else from a prompt, and from \
GITHUB_APP_KEY, GITHUB_WEBHOOK_SECRET, SLACK_WEBHOOK_URL, DRATA_API_KEY and VANTA_CLIENT_SECRET. \
With --gitlab-url, GITLAB_TOKEN and GITLAB_WEBHOOK_SECRET take the place of GitHub's. \
One of the first two is required. With no GitHub token or App, tests go to a \
branch of the local repository that --clone-url names.

Example:\n  crashcase installation add --name shop --repo acme/shop --sentry-org acme")]
    Add {
        #[command(flatten)]
        changes: Changes,
        /// Print {"id", "webhook_url"}.
        #[arg(long)]
        json: bool,
    },
    /// Change an installation. An empty value removes one.
    #[command(
        after_help = "Example:\n  crashcase installation edit ID --labels crash,test --secret github_token"
    )]
    Edit {
        id: Uuid,
        #[command(flatten)]
        changes: Changes,
        /// Replace this secret, from the variable of its name in capitals or from a prompt.
        #[arg(long, value_name = "NAME")]
        secret: Vec<Secret>,
        /// Remove this secret.
        #[arg(long, value_name = "NAME")]
        remove_secret: Vec<Secret>,
    },
    /// List the installations.
    List {
        /// Print them with their settings, as a JSON array.
        #[arg(long)]
        json: bool,
    },
    /// Try each connection, have a worker run a test of the repository, and name the remedy for each failure.
    Check { id: Uuid },
    /// Queue a crash of a bundled service, which tries the workers and publishes nothing. Prints the run's id.
    TestCrash { id: Uuid },
    /// Delete an installation with its secrets, runs, events and evidence. Its audit trail stays.
    Delete {
        id: Uuid,
        /// Confirms that this cannot be undone.
        #[arg(long, required = true)]
        yes: bool,
    },
}

pub async fn execute(Args { action }: Args, settings: Settings) -> Result<Exit, Failure> {
    if let Action::Add { changes, json } = action {
        return add(changes, json, settings).await;
    }
    let services = Services::open(settings).await?;
    let exit = act(action, &services).await;
    services.store.close().await;
    exit
}

async fn act(action: Action, services: &Services) -> Result<Exit, Failure> {
    match action {
        Action::Add { .. } => unreachable!("it checks its input before the database is opened"),
        Action::Edit {
            id,
            mut changes,
            secret,
            remove_secret,
        } => {
            for secret in secret {
                let missing = || Failure::input(anyhow!("{} is not set", variable(secret)));
                *changes.secret_mut(secret) = Some(read_secret(secret, true)?.ok_or_else(missing)?);
            }
            remove_secret
                .into_iter()
                .for_each(|secret| *changes.secret_mut(secret) = Some("".into()));
            let revised = changes.apply(
                &find(services, id).await?,
                Author::Operator,
                &services.settings,
            );
            save(services, revised.map_err(explain)?).await?;
            print_data(format!("Changed installation {id}."))?;
        }
        Action::List { json } => list(services, json).await?,
        Action::Check { id } => {
            return super::installation_check::execute(services, &find(services, id).await?).await;
        }
        Action::TestCrash { id } => {
            print_data(trials::test_crash(services, &find(services, id).await?).await?)?
        }
        Action::Delete { id, .. } => {
            services
                .store
                .delete_installation(find(services, id).await?.id, Actor::Operator)
                .await?;
            print_data(format!("Deleted installation {id}."))?;
        }
    }
    Ok(Exit::Done)
}

pub async fn find(services: &Services, id: Uuid) -> Result<Installation, Failure> {
    let unknown = || {
        Failure::input(anyhow!("there is no installation {id}"))
            .hint("see `crashcase installation list`")
    };
    services.store.installation(id).await?.ok_or_else(unknown)
}

async fn add(mut changes: Changes, json: bool, settings: Settings) -> Result<Exit, Failure> {
    // The defaults are the operator's choice too, and so need no lookup, which a proxy's network may not offer.
    changes
        .github_api
        .get_or_insert(Config::default().github_api);
    changes
        .sentry_url
        .get_or_insert(Config::default().sentry_url);
    let is_gitlab = changes.gitlab_url.is_some();
    let is_app = changes.github_app_id.is_some();
    for &secret in Secret::value_variants() {
        let prompts = match secret {
            Secret::GithubToken | Secret::GithubAppKey if is_gitlab => continue,
            Secret::GitlabToken if is_gitlab => true,
            Secret::GitlabToken | Secret::GitlabWebhookSecret if !is_gitlab => continue,
            Secret::GithubToken if is_app => continue,
            Secret::GithubAppKey if !is_app => continue,
            Secret::SentryClientSecret | Secret::SentryAuthToken | Secret::GithubToken => true,
            _ => false,
        };
        *changes.secret_mut(secret) = read_secret(secret, prompts)?;
    }
    let revised = changes
        .apply(&Installation::blank(), Author::Operator, &settings)
        .map_err(explain)?;
    if !revised.installation.has(Secret::SentryClientSecret)
        && !revised.installation.can_read_tracker()
    {
        return Err(Failure::input(anyhow!("the Sentry client secret is missing, so no crash could arrive")).hint(
            "set SENTRY_CLIENT_SECRET to your internal integration's; to poll only, give SENTRY_AUTH_TOKEN and --sentry-org",
        ));
    }

    let services = Services::open(settings).await?;
    let installation = save(&services, revised).await?;
    services.store.close().await;

    let (id, webhook_url) = (
        installation.id,
        services.settings.public_url() + &installation.webhook_path(),
    );
    if !installation.can_write_to_forge() {
        eprintln!(
            "note: with no {} token, {}",
            if is_gitlab { "GitLab" } else { "GitHub" },
            match installation
                .config
                .local_folder_of(&installation.config.repo)
            {
                Some(_) => "each test goes to a new branch of the local repository",
                None => "tests are only stored; `crashcase runs export` writes them out",
            }
        );
    }
    print_data(match json {
        true => json!({"id": id, "webhook_url": webhook_url}).to_string(),
        false if installation.config.tracker != TrackerKind::Sentry => format!(
            "Added installation {id}.\nIts issues are polled, so it needs no webhook. Try it with\n  crashcase installation check {id}"
        ),
        false => format!(
            "Added installation {id}.\nSet the webhook URL of its Sentry integration to\n  {webhook_url}"
        ),
    })?;
    Ok(Exit::Done)
}

async fn save(services: &Services, revised: Revised) -> Result<Installation, Failure> {
    let saved = services
        .store
        .save_installation(revised, Actor::Operator)
        .await?;
    Ok(saved.context("someone else changed the installation meanwhile; try again")?)
}

async fn list(services: &Services, json: bool) -> Result<(), Failure> {
    let mut views = Vec::new();
    for installation in services.store.installations(None).await? {
        views.push(InstallationView::of(services, installation).await?);
    }
    if json {
        return print_data(format!("{:#}", json!(views)));
    }
    views.iter().try_for_each(|view| {
        print_data(format!(
            "{}  {}  {}",
            view.id, view.config.name, view.config.repo
        ))
    })
}

/// Names the flag or the variable that the field came from.
fn explain(Invalid { field, problem }: Invalid) -> Failure {
    let source = Secret::from_str(field, false)
        .map_or_else(|_| format!("--{}", field.replace('_', "-")), variable);
    Failure::input(anyhow!("{source} {problem}"))
}

fn variable(secret: Secret) -> String {
    secret.name().to_uppercase()
}

fn read_secret(secret: Secret, prompts: bool) -> Result<Option<SecretString>, Failure> {
    let mut value = std::env::var_os(variable(secret))
        .unwrap_or_default()
        .to_string_lossy()
        .into_owned();
    if value.trim().is_empty() && prompts && std::io::stdin().is_terminal() {
        let prompt = format!("{} (Enter for none): ", variable(secret));
        value = rpassword::prompt_password(prompt).context("could not read from the terminal")?;
    }
    Ok((!value.trim().is_empty()).then(|| value.into()))
}
