//! Uploads evidence to a document in Vanta.
//!
//! An upload has no idempotency key and no name to look it up by, so one whose answer is lost is not sent again.
//! An application has one live token: making another revokes the last, so a process keeps its own until it is refused.

use std::collections::HashMap;

use anyhow::{Context, anyhow};
use reqwest::RequestBuilder;
use secrecy::{ExposeSecret, SecretString};
use serde_json::{Value, json};
use tokio::sync::Mutex;

use super::upload::{Upload, ask, meaning};
use crate::http::{self, Answer, Guard, Service, ServiceError};
use crate::model::installation::Config;
use crate::support::digest::sha256;

const SCOPE: &str = "vanta-api.all:read vanta-api.all:write vanta-api.documents:upload";

/// By a digest of the address and the credentials.
#[derive(Default)]
pub struct Tokens(Mutex<HashMap<String, SecretString>>);

pub struct Vanta<'a> {
    client: reqwest::Client,
    config: &'a Config,
    secret: SecretString,
    tokens: &'a Tokens,
}

#[derive(PartialEq)]
pub enum Delivery {
    Confirmed,
    Unconfirmed,
}

impl<'a> Vanta<'a> {
    pub async fn connect(
        config: &'a Config,
        secret: SecretString,
        tokens: &'a Tokens,
        guard: &Guard,
    ) -> Result<Self, ServiceError> {
        Ok(Self {
            client: http::client(&config.vanta_url, guard).await?,
            config,
            secret,
            tokens,
        })
    }

    pub async fn check(&self) -> Result<(), ServiceError> {
        let url = format!("{}/v1/documents?pageSize=1", self.config.vanta_url);
        self.call(|| self.client.get(&url)).await
    }

    /// An error means that nothing was stored.
    pub async fn upload(&self, upload: &Upload<'_>) -> Result<Delivery, ServiceError> {
        let (url, day) = (self.document("uploads")?, upload.sealed_on.to_string());
        let fields = [
            ("description", &*upload.description),
            ("effectiveAtDate", &day),
        ];
        match self
            .send(|| upload.attach(self.client.post(&url), &fields))
            .await?
        {
            // These may come after the file was stored.
            Some(answer) if !matches!(answer.status().as_u16(), 500 | 502 | 504) => {
                understand(&answer).map(|_| Delivery::Confirmed)
            }
            _ => Ok(Delivery::Unconfirmed),
        }
    }

    pub async fn submit(&self) -> Result<(), ServiceError> {
        let url = self.document("submit")?;
        self.call(|| self.client.post(&url)).await
    }

    fn document(&self, tail: &str) -> anyhow::Result<String> {
        let id = self
            .config
            .vanta_document
            .as_deref()
            .context("the installation names no document")?;
        Ok(format!(
            "{}/v1/documents/{id}/{tail}",
            self.config.vanta_url
        ))
    }

    async fn call(&self, request: impl Fn() -> RequestBuilder) -> Result<(), ServiceError> {
        understand(&self.send(request).await?.context("Vanta did not answer")?).map(drop)
    }

    /// Absent where the request may have arrived and no answer did.
    async fn send(
        &self,
        request: impl Fn() -> RequestBuilder,
    ) -> Result<Option<Answer>, ServiceError> {
        let mut refused = None;
        for _ in 0..2 {
            let token = self.token(refused.as_ref()).await?;
            match http::send(request().bearer_auth(token.expose_secret())).await {
                Ok(answer) if answer.status() == 401 => refused = Some(token),
                Ok(answer) => return Ok(Some(answer)),
                Err(error) if error.may_have_arrived => return Ok(None),
                Err(error) => return Err(anyhow!(error).context("could not reach Vanta").into()),
            }
        }
        Err(anyhow!("Vanta refused a new token, which something else that uses the application may have revoked")
            .into())
    }

    async fn token(&self, refused: Option<&SecretString>) -> Result<SecretString, ServiceError> {
        let credentials = json!({
            "client_id": self.config.vanta_client_id,
            "client_secret": self.secret.expose_secret(),
            "scope": SCOPE,
            "grant_type": "client_credentials",
        });
        let url = format!("{}/oauth/token", self.config.vanta_url);
        let (key, mut tokens) = (
            sha256(format!("{url} {credentials}")),
            self.tokens.0.lock().await,
        );
        let is_refused = |token: &SecretString| {
            refused.is_some_and(|it| it.expose_secret() == token.expose_secret())
        };
        if let Some(token) = tokens.get(&key).filter(|token| !is_refused(token)) {
            return Ok(token.clone());
        }
        let answer = ask(Service::Vanta, self.client.post(url).json(&credentials)).await?;
        let minted = meaning(
            Service::Vanta,
            &answer,
            |_| "check the client id and secret of the Manage Vanta application",
        )?;
        let token = SecretString::from(
            minted["access_token"]
                .as_str()
                .context("Vanta's answer holds no token")?,
        );
        tokens.insert(key, token.clone());
        Ok(token)
    }
}

fn understand(answer: &Answer) -> Result<Value, ServiceError> {
    meaning(Service::Vanta, answer, |status| match status {
        404 => "check the id of the document, which must exist in Vanta",
        _ => {
            "check that the application is of the kind Manage Vanta, and that the document takes uploads"
        }
    })
}
