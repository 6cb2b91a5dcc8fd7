//! Files evidence in Drata's library. Drata has no idempotency key, so each try looks for the item's name first.

use anyhow::{Context, anyhow};
use secrecy::{ExposeSecret, SecretString};
use serde_json::Value;

use super::upload::{Upload, ask, meaning};
use crate::http::{self, Guard, Service, ServiceError, encode};
use crate::model::installation::Config;

const MOST_PAGES: usize = 20;

pub struct Drata<'a> {
    client: reqwest::Client,
    library: String,
    key: SecretString,
    config: &'a Config,
}

impl<'a> Drata<'a> {
    pub async fn connect(
        config: &'a Config,
        key: SecretString,
        guard: &Guard,
    ) -> Result<Self, ServiceError> {
        let workspace = config
            .drata_workspace
            .as_deref()
            .context("the installation names no workspace")?;
        let library = format!(
            "{}/workspaces/{workspace}/evidence-library",
            config.drata_url
        );
        Ok(Self {
            client: http::client(&config.drata_url, guard).await?,
            library,
            key,
            config,
        })
    }

    pub async fn holds(&self, name: &str) -> Result<bool, ServiceError> {
        let mut cursor = String::new();
        for _ in 0..MOST_PAGES {
            let page = self
                .call(
                    self.client
                        .get(format!("{}?name={}{cursor}", self.library, encode(name))),
                )
                .await?;
            if page["data"]
                .as_array()
                .context("Drata's answer holds no list")?
                .iter()
                .any(|item| item["name"] == name)
            {
                return Ok(true);
            }
            match page["pagination"]["cursor"]
                .as_str()
                .filter(|next| !next.is_empty())
            {
                Some(next) => cursor = format!("&cursor={}", encode(next)),
                None => return Ok(false),
            }
        }
        Err(anyhow!("Drata lists over {MOST_PAGES} pages for one name").into())
    }

    pub async fn file(&self, upload: &Upload<'_>) -> Result<(), ServiceError> {
        if self.holds(&upload.name).await? {
            return Ok(());
        }
        let filed_at = upload.sealed_on.to_string();
        let mut fields = vec![
            ("name", &*upload.name),
            ("description", &upload.description),
            (
                "ownerId",
                self.config
                    .drata_owner
                    .as_deref()
                    .context("the installation names no owner")?,
            ),
            ("filedAt", &filed_at),
            ("renewalScheduleType", "NONE"),
        ];
        fields.extend(
            self.config
                .drata_controls
                .iter()
                .map(|id| ("controlIds", id.as_str())),
        );
        self.call(upload.attach(self.client.post(&self.library), &fields))
            .await
            .map(drop)
    }

    async fn call(&self, request: reqwest::RequestBuilder) -> Result<Value, ServiceError> {
        let answer = ask(
            Service::Drata,
            request.bearer_auth(self.key.expose_secret()),
        )
        .await?;
        meaning(Service::Drata, &answer, |status| match status {
            401 => "renew the installation's Drata API key",
            403 => "let the API key list and create evidence in the evidence library",
            412 => "accept the API's terms in Drata",
            _ => "check the ids of the workspace, the owner and the controls, and Drata's address",
        })
    }
}
