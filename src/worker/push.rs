//! The jobs that send a run's evidence to Drata and to Vanta, each piece once.

use super::publish::removed;
use super::setback::Setback;
use super::{Done, Worker};
use crate::http::{Service, ServiceError};
use crate::model::installation::{Installation, Secret};
use crate::remote::compliance::drata::Drata;
use crate::remote::compliance::upload::Upload;
use crate::remote::compliance::vanta::{Delivery, Vanta};
use crate::store::{Job, JobKind, PushStatus};

impl Worker {
    pub(super) async fn push(
        &self,
        job: &Job,
        installation: &Installation,
    ) -> Result<Done, Setback> {
        let pushed = if job.kind == JobKind::Drata {
            self.wait_out(installation, Service::Drata).await?;
            self.push_to_drata(job, installation).await
        } else {
            self.wait_out(installation, Service::Vanta).await?;
            self.push_to_vanta(job, installation).await
        };
        pushed
            .map(|()| Done::Notified)
            .map_err(|error| Setback::of_service("notice_failed", error))
    }

    async fn push_to_drata(
        &self,
        job: &Job,
        installation: &Installation,
    ) -> Result<(), ServiceError> {
        let (store, guard) = (
            &self.services.store,
            installation.guard(&self.services.settings),
        );
        let key = self
            .services
            .secret(installation, Secret::DrataApiKey)
            .await?
            .ok_or_else(removed)?;
        let drata = Drata::connect(&installation.config, key, &guard).await?;
        for mut push in store.pushes(job).await? {
            drata.file(&Upload::of(&push.content)?).await?;
            store.mark_push(job, &mut push, PushStatus::Sent).await?;
        }
        Ok(())
    }

    async fn push_to_vanta(
        &self,
        job: &Job,
        installation: &Installation,
    ) -> Result<(), ServiceError> {
        let (store, guard) = (
            &self.services.store,
            installation.guard(&self.services.settings),
        );
        let secret = self
            .services
            .secret(installation, Secret::VantaClientSecret)
            .await?
            .ok_or_else(removed)?;
        let vanta =
            Vanta::connect(&installation.config, secret, &self.vanta_tokens, &guard).await?;
        let mut unconfirmed = Vec::new();
        for mut push in store.pushes(job).await? {
            let content = push.content.clone();
            let upload = Upload::of(&content)?;
            let delivery = if push.status == PushStatus::Sending {
                // Still marked from an earlier attempt, whose worker died before it knew the answer.
                Ok(Delivery::Unconfirmed)
            } else if store.mark_push(job, &mut push, PushStatus::Sending).await? {
                vanta.upload(&upload).await
            } else {
                continue;
            };
            let status = match delivery {
                Ok(Delivery::Confirmed) => PushStatus::Sent,
                Ok(Delivery::Unconfirmed) => PushStatus::Unconfirmed,
                Err(_) => PushStatus::Queued,
            };
            store.mark_push(job, &mut push, status).await?;
            unconfirmed.extend((delivery? == Delivery::Unconfirmed).then_some(push.name));
        }
        if !unconfirmed.is_empty() {
            let message = format!(
                "Vanta did not confirm {}, which is not sent twice",
                unconfirmed.join(" and ")
            );
            return Err(ServiceError::lasting(
                message,
                "look at the document, and upload the file yourself if it lacks it",
            ));
        }
        if installation.config.vanta_submit {
            vanta.submit().await
        } else {
            Ok(())
        }
    }
}
