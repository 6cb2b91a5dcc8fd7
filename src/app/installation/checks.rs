//! Tries each of an installation's connections, and names the remedy where one fails. Nothing visible is written.

use std::time::Duration;

use anyhow::anyhow;

use crate::app::services::Services;
use crate::app::source;
use crate::http::ServiceError;
use crate::model::installation::{Installation, Secret, TrackerKind};
use crate::model::setup_check::Check;
use crate::remote::compliance::drata::Drata;
use crate::remote::compliance::vanta::{Tokens, Vanta};
use crate::remote::slack;

/// The checks run side by side, and must end within one HTTP request's time.
const TIMEOUT: Duration = Duration::from_secs(20);

type Outcome = Result<String, ServiceError>;

pub async fn check(services: &Services, installation: &Installation) -> Vec<Check> {
    let repositories =
        installation
            .config
            .repositories()
            .into_iter()
            .map(|repository| async move {
                let (fetching, publishing) = tokio::join!(
                    run(
                        format!("Fetch {repository}"),
                        fetch(services, installation, repository)
                    ),
                    run(
                        format!("Publish to {repository}"),
                        publish(services, installation, repository)
                    ),
                );
                [fetching, publishing]
            });
    let (webhook, tracker, repositories, slack, drata, vanta) = tokio::join!(
        run("Sentry webhook".into(), webhook(services, installation)),
        run("Sentry API".into(), tracker(services, installation)),
        futures_util::future::join_all(repositories.collect::<Vec<_>>()),
        run("Slack".into(), slack(services, installation)),
        run("Drata".into(), drata(services, installation)),
        run("Vanta".into(), vanta(services, installation)),
    );
    let platforms = [
        (drata, Secret::DrataApiKey),
        (vanta, Secret::VantaClientSecret),
    ];
    let platforms = platforms
        .into_iter()
        .filter_map(|(check, secret)| installation.has(secret).then_some(check));
    [webhook, tracker]
        .into_iter()
        .chain(repositories.into_iter().flatten())
        .chain([slack])
        .chain(platforms)
        .collect()
}

async fn run(name: String, check: impl Future<Output = Outcome>) -> Check {
    let late = |_| Err(anyhow!("no answer in {} s", TIMEOUT.as_secs()).into());
    match tokio::time::timeout(TIMEOUT, check)
        .await
        .unwrap_or_else(late)
    {
        Ok(message) => Check {
            name,
            ok: true,
            message,
            remedy: None,
        },
        Err(error) => Check::new(name, false, &format!("{error:#}"), Some(error.next_step())),
    }
}

async fn webhook(services: &Services, installation: &Installation) -> Outcome {
    let polls = installation.can_read_tracker() && installation.config.poll_minutes > 0;
    if !installation.has(Secret::SentryClientSecret)
        || installation.config.tracker != TrackerKind::Sentry
    {
        let next_step = match installation.config.tracker {
            TrackerKind::Sentry => {
                "store the integration's client secret, or a token so that issues can be polled"
            }
            _ => "store the tracker's token, and leave polling on: its webhooks are not used",
        };
        return polls
            .then(|| "not used; issues are polled".into())
            .ok_or(ServiceError::lasting("no crash can arrive", next_step));
    }
    match services.store.activity(installation.id).await?.delivered_at {
        Some(time) => Ok(format!(
            "last delivery on {}",
            time.format("%Y-%m-%d at %H:%M UTC")
        )),
        None => Err(ServiceError::lasting(
            "no correctly signed webhook has arrived yet",
            "paste the webhook URL into the integration and let a new issue happen; \
             if Sentry's request log shows 401, copy the client secret again",
        )),
    }
}

async fn tracker(services: &Services, installation: &Installation) -> Outcome {
    if !installation.has(Secret::SentryAuthToken) {
        return Ok("not used; without a token there is no polling, backfill or comment".into());
    }
    let listed = services
        .tracker(installation)
        .await?
        .unresolved(None)
        .await?
        .issues;
    let taken = listed
        .iter()
        .filter(|issue| installation.config.route(issue).is_some())
        .count();
    Ok(format!(
        "can read issues; {taken} of the latest {} pass the filters",
        listed.len()
    ))
}

async fn fetch(services: &Services, installation: &Installation, repository: &str) -> Outcome {
    source::check(services, installation, repository)
        .await
        .map(|branch| format!("can read the branch {branch}"))
}

async fn publish(services: &Services, installation: &Installation, repository: &str) -> Outcome {
    match services.forge(installation, repository).await? {
        Some(forge) => forge.check().await,
        None if installation.config.local_folder_of(repository).is_some() => {
            Ok("to a local branch".into())
        }
        None if installation.config.dry_run => Ok("not used in a dry run".into()),
        None => Err(ServiceError::lasting(
            "tests are only stored",
            "store a GitHub token, an App's id and key, or a GitLab token",
        )),
    }
}

async fn slack(services: &Services, installation: &Installation) -> Outcome {
    match services
        .secret(installation, Secret::SlackWebhookUrl)
        .await?
    {
        Some(url) => slack::check(&url, &installation.guard(&services.settings))
            .await
            .map(|()| "reachable".into()),
        None => Ok("not used".into()),
    }
}

async fn drata(services: &Services, installation: &Installation) -> Outcome {
    let Some(key) = services.secret(installation, Secret::DrataApiKey).await? else {
        return Ok("not used".into());
    };
    let drata = Drata::connect(
        &installation.config,
        key,
        &installation.guard(&services.settings),
    )
    .await?;
    drata
        .holds("crashcase-connection-check")
        .await
        .map(|_| "can read the evidence library".into())
}

async fn vanta(services: &Services, installation: &Installation) -> Outcome {
    let Some(secret) = services
        .secret(installation, Secret::VantaClientSecret)
        .await?
    else {
        return Ok("not used".into());
    };
    let (tokens, guard) = (Tokens::default(), installation.guard(&services.settings));
    Vanta::connect(&installation.config, secret, &tokens, &guard)
        .await?
        .check()
        .await
        .map(|()| "can list documents".into())
}
