//! Acting as a GitHub App. Each job gets a token of its own, good for an hour and for one repository.

use anyhow::Context;
use secrecy::{ExposeSecret, SecretString};
use serde::Deserialize;
use serde_json::json;

use super::client::{ApiError, Client};
use crate::http::{Guard, ServiceError};
use crate::model::installation::Config;

const STATUSES: (&str, &str) = ("statuses", "write");
const MEMBERS: (&str, &str) = ("members", "read");

#[derive(Deserialize)]
struct Installed {
    id: u64,
}

#[derive(Deserialize)]
struct Minted {
    token: SecretString,
}

pub fn app_jwt(id: &str, key: &str) -> anyhow::Result<SecretString> {
    let key = jsonwebtoken::EncodingKey::from_rsa_pem(key.as_bytes())
        .context("the App's key is not RSA in PEM")?;
    Ok(octocrab::auth::create_jwt(id.parse::<u64>()?.into(), &key)
        .context("could not sign with the App's key")?
        .into())
}

pub async fn token(
    config: &Config,
    guard: &Guard,
    id: &str,
    key: &SecretString,
    repository: &str,
) -> Result<SecretString, ServiceError> {
    let client = Client::new(&config.github_api, guard, app_jwt(id, key.expose_secret())?).await?;
    let installed: Installed = client
        .get(&format!("/repos/{repository}/installation"))
        .await
        .map_err(explain)?;
    let route = format!("/app/installations/{}/access_tokens", installed.id);
    let mint = async |extras: &[(&str, &str)]| {
        let mut permissions = json!({"contents": "write", "pull_requests": "write"});
        for (name, access) in extras {
            permissions[name] = json!(access);
        }
        let scope =
            json!({"repositories": [repository.rsplit('/').next()], "permissions": permissions});
        client.post::<Minted>(&route, scope).await
    };
    // An App that may not set commit statuses, or see a team that is to review, can still do everything else.
    let names_team = config.reviewers.iter().any(|name| name.contains('/'));
    let wishes: &[&[_]] = match names_team {
        true => &[&[STATUSES, MEMBERS], &[STATUSES], &[MEMBERS]],
        false => &[&[STATUSES]],
    };
    for extras in wishes {
        match mint(extras).await {
            Err(error) if error.status() == Some(422) => {}
            other => return Ok(other.map_err(explain)?.token),
        }
    }
    Ok(mint(&[]).await.map_err(explain)?.token)
}

fn explain(error: ApiError) -> ServiceError {
    let next_step = match error.status() {
        Some(401) => "check the App's id and private key, and this machine's clock",
        Some(404) => "install the App on the repository",
        Some(422) => {
            "give the App write access to contents and pull requests, and check the repository's name"
        }
        _ => return error.into(),
    };
    match error.into() {
        ServiceError::Lasting { message, .. } => ServiceError::Lasting { message, next_step },
        other => other,
    }
}
