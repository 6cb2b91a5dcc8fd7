//! Who is asking, and all that they may do.
//!
//! The API and the dashboard reach installations, runs and users through this type alone, so a handler cannot forget
//! a check. Someone else's is not found, and a viewer's change is forbidden.

mod cases;

use std::sync::Arc;

use axum::extract::FromRequestParts;
use axum::http::StatusCode;
use axum::http::header::AUTHORIZATION;
use axum::http::request::Parts;
use axum_extra::extract::CookieJar;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;
use uuid::Uuid;

use super::{API, App, InstallationView, Problem, SESSION_COOKIE, invite};
use crate::app::export::{self, Export, ExportError, Period};
use crate::app::installation::{self, Author, Changes};
use crate::app::services::Services;
use crate::app::trials::{self, BACKFILL_SIZES};
use crate::evidence::audit::{Actor, Event};
use crate::model::installation::Installation;
use crate::model::publication::StoredCheck;
use crate::model::role::Role;
use crate::model::setup_check::Check;
use crate::remote::tracker;
use crate::store::{Backfill, Credential, Erased, Erasure, Run, RunFilter, Tally, Token, User};

pub struct Access {
    pub user: User,
    services: Services,
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Grant {
    pub email: String,
    pub role: Role,
    /// Null for all of them, present and future. It cannot be left out.
    #[serde(deserialize_with = "Option::deserialize")]
    #[schema(required)]
    pub installations: Option<Vec<Uuid>>,
}

#[derive(Serialize, ToSchema)]
pub struct Invitation {
    pub user: User,
    /// Sets the user's password, once, within three days.
    pub link: String,
}

/// The API takes only a token and the dashboard only a cookie, so no other site can borrow a browser for the API.
impl FromRequestParts<Arc<App>> for Access {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, app: &Arc<App>) -> Result<Self, Problem> {
        let (kind, secret) = if parts.uri.path().starts_with(API) {
            let header = parts
                .headers
                .get(AUTHORIZATION)
                .and_then(|value| value.to_str().ok());
            let bearer = header
                .and_then(|value| value.split_once(' '))
                .filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer"));
            (
                Credential::Token,
                bearer.map(|(_, token)| token.trim().to_owned()),
            )
        } else {
            (
                Credential::Session,
                CookieJar::from_headers(&parts.headers)
                    .get(SESSION_COOKIE)
                    .map(|it| it.value().to_owned()),
            )
        };
        let unknown = || {
            Problem::new(
                StatusCode::UNAUTHORIZED,
                "unauthorized",
                "send a valid token as `Authorization: Bearer`",
            )
        };
        let user = app
            .services
            .store
            .holder(kind, &secret.ok_or_else(unknown)?)
            .await?
            .ok_or_else(unknown)?;
        Ok(Self {
            user,
            services: app.services.clone(),
        })
    }
}

fn require(holds: bool, who: &str) -> Result<(), Problem> {
    holds.then_some(()).ok_or_else(|| {
        Problem::new(
            StatusCode::FORBIDDEN,
            "forbidden",
            format!("only {who} may do this"),
        )
    })
}

impl Access {
    pub fn require_admin_of_all(&self) -> Result<(), Problem> {
        require(self.user.is_admin_of_all(), "an admin of all installations")
    }

    fn actor(&self) -> Actor {
        Actor::User(self.user.id)
    }

    fn scope(&self) -> Option<&[Uuid]> {
        self.user.installations.as_deref()
    }

    pub async fn installations(&self) -> Result<Vec<Installation>, Problem> {
        Ok(self.services.store.installations(self.scope()).await?)
    }

    pub async fn installation(&self, id: Uuid) -> Result<Installation, Problem> {
        self.services
            .store
            .installation(id)
            .await?
            .filter(|_| self.user.sees(id))
            .ok_or(Problem::not_found("installation"))
    }

    pub async fn administered(&self, id: Uuid) -> Result<Installation, Problem> {
        let installation = self.installation(id).await?;
        require(self.user.is_admin(), "an admin").map(|()| installation)
    }

    pub async fn view(&self, installation: Installation) -> Result<InstallationView, Problem> {
        Ok(InstallationView::of(&self.services, installation).await?)
    }

    pub async fn add_installation(&self, changes: Changes) -> Result<Installation, Problem> {
        self.require_admin_of_all()?;
        self.save(&Installation::blank(), changes).await
    }

    pub async fn change_installation(
        &self,
        id: Uuid,
        changes: Changes,
    ) -> Result<Installation, Problem> {
        self.save(&self.administered(id).await?, changes).await
    }

    async fn save(&self, before: &Installation, changes: Changes) -> Result<Installation, Problem> {
        let Services { store, settings } = &self.services;
        let author = if self.user.is_admin_of_all() {
            Author::AdminOfAll
        } else {
            Author::Admin
        };
        let revised = changes.apply(before, author, settings)?;
        let saved = store.save_installation(revised, self.actor()).await?;
        saved.ok_or(Problem::conflict(
            "someone else changed the installation meanwhile; try again",
        ))
    }

    pub async fn delete_installation(&self, id: Uuid) -> Result<(), Problem> {
        let (id, store, by) = (
            self.administered(id).await?.id,
            self.services.store.clone(),
            self.actor(),
        );
        // In a task of its own, so that it is finished even if it outlasts the request.
        Ok(
            tokio::spawn(async move { store.delete_installation(id, by).await })
                .await
                .map_err(anyhow::Error::new)??,
        )
    }

    pub async fn check(&self, id: Uuid) -> Result<Vec<Check>, Problem> {
        let installation = self.administered(id).await?;
        self.services
            .store
            .request_setup_checks(&installation)
            .await?;
        Ok(installation::check(&self.services, &installation).await)
    }

    pub async fn export(&self, id: Uuid, period: &Period) -> Result<Export, Problem> {
        export::build(&self.services, &self.installation(id).await?, period)
            .await
            .map_err(|error| match error {
                ExportError::Backwards | ExportError::TooLarge => {
                    Problem::invalid(error.to_string())
                }
                ExportError::NotWhole(_) => Problem::conflict(error.to_string()),
                ExportError::Failed(error) => error.into(),
            })
    }

    pub async fn send_test_crash(&self, id: Uuid) -> Result<Run, Problem> {
        self.run(trials::test_crash(&self.services, &self.administered(id).await?).await?)
            .await
    }

    pub async fn start_backfill(&self, id: Uuid, issues: u16) -> Result<Backfill, Problem> {
        let installation = self.administered(id).await?;
        if !BACKFILL_SIZES.contains(&issues.into()) {
            return Err(Problem::invalid(format!(
                "`issues` must be from 1 to {}",
                BACKFILL_SIZES.end()
            )));
        }
        self.backfill(trials::backfill(&self.services, &installation, issues).await?)
            .await
    }

    pub async fn backfill(&self, id: Uuid) -> Result<Backfill, Problem> {
        let backfill = self.services.store.backfill(id).await?;
        backfill
            .filter(|it| self.user.sees(it.installation_id))
            .ok_or(Problem::not_found("backfill"))
    }

    pub async fn backfills(
        &self,
        of: &Installation,
    ) -> Result<Vec<(Uuid, chrono::DateTime<chrono::Utc>)>, Problem> {
        Ok(self.services.store.backfills(of.id).await?)
    }

    pub async fn runs(&self, filter: &RunFilter, limit: u32) -> Result<Vec<Run>, Problem> {
        Ok(self
            .services
            .store
            .runs(self.scope(), filter, limit)
            .await?)
    }

    pub async fn run(&self, id: Uuid) -> Result<Run, Problem> {
        let run = self.services.store.run(id).await?;
        run.filter(|run| self.user.sees(run.installation_id))
            .ok_or(Problem::not_found("run"))
    }

    /// Of the latest verdict, unless another is named.
    pub async fn files(
        &self,
        run: &Run,
        verdict: Option<i32>,
    ) -> Result<Vec<(String, Vec<u8>)>, Problem> {
        Ok(self
            .services
            .store
            .files(run.id, verdict.unwrap_or(run.verdicts))
            .await?)
    }

    /// Lets an admin see the run's values, and gives its event if that is still kept.
    pub async fn reveal(&self, run: &Run) -> Result<Option<tracker::Event>, Problem> {
        require(self.user.is_admin(), "an admin")?;
        self.record_values_shown(run).await?;
        Ok(self.services.store.event(run).await?)
    }

    pub async fn record_values_shown(&self, run: &Run) -> Result<(), Problem> {
        let event = Event::ValuesShown {
            by: self.actor(),
            run: run.id,
        };
        Ok(self
            .services
            .store
            .record(run.installation_id, event)
            .await?)
    }

    pub async fn erase(
        &self,
        installation: Uuid,
        run: Option<Uuid>,
        issue: Option<String>,
        all_verdicts: bool,
    ) -> Result<Erased, Problem> {
        let installation = self.administered(installation).await?.id;
        let is_of_issue = issue.is_some();
        let erasure = Erasure {
            installation,
            run,
            issue,
            all_verdicts,
            by: self.actor(),
        };
        let store = self.services.store.clone();
        // In a task of its own, so that it is finished even if it outlasts the request.
        let erased = tokio::spawn(async move { store.erase(&erasure).await });
        let erased = erased.await.map_err(anyhow::Error::new)??;
        if is_of_issue && erased.runs == 0 {
            return Err(Problem::not_found("issue"));
        }
        Ok(erased)
    }

    pub async fn checks(&self, run: &Run) -> Result<Vec<StoredCheck>, Problem> {
        Ok(self.services.store.checks(run.id).await?)
    }

    pub async fn advice(
        &self,
        run: &Run,
    ) -> Result<Vec<(crate::store::JobKind, crate::advisor::Advice)>, Problem> {
        Ok(self.services.store.advice(run.id).await?)
    }

    pub async fn advisor_spending(
        &self,
        of: &Installation,
    ) -> Result<Vec<crate::store::Spending>, Problem> {
        Ok(self.services.store.advisor_spending(of.id).await?)
    }

    pub async fn retry(&self, name: &str) -> Result<Run, Problem> {
        let run = self.run_named(name).await?;
        require(self.user.is_admin(), "an admin")?;
        if !self.services.store.retry(&run).await? {
            return Err(Problem::conflict(format!(
                "the run is {}, and has nothing left to try again",
                run.status
            )));
        }
        self.run(run.id).await
    }

    pub async fn tallies(&self, installation: Option<Uuid>) -> Result<Vec<Tally>, Problem> {
        let only = match installation {
            Some(id) => Some([self.installation(id).await?.id]),
            None => None,
        };
        let scope = only.as_ref().map(|only| &only[..]).or(self.scope());
        let today = chrono::Utc::now().date_naive();
        Ok(self
            .services
            .store
            .tallies(scope, Tally::first_day(today), today)
            .await?)
    }

    pub async fn users(&self) -> Result<Vec<User>, Problem> {
        self.require_admin_of_all()?;
        Ok(self.services.store.users().await?)
    }

    pub async fn grant(&self, grant: Grant) -> Result<Invitation, Problem> {
        self.require_admin_of_all()?;
        let email = User::check_email(&grant.email)
            .map_err(|problem| Problem::invalid(format!("`email` {problem}")))?;
        if email == self.user.email && (grant.role != Role::Admin || grant.installations.is_some())
        {
            return Err(Problem::conflict("you cannot lower your own access"));
        }
        for id in grant.installations.iter().flatten() {
            self.installation(*id).await?;
        }
        let user = self
            .services
            .store
            .save_user(
                &email,
                grant.role,
                grant.installations.as_deref(),
                self.actor(),
            )
            .await?;
        Ok(Invitation {
            link: invite(&self.services, &user).await?,
            user,
        })
    }

    pub async fn remove_user(&self, id: Uuid) -> Result<(), Problem> {
        self.require_admin_of_all()?;
        if id == self.user.id {
            return Err(Problem::conflict("you cannot remove yourself"));
        }
        self.services
            .store
            .delete_user(id, self.actor())
            .await?
            .then_some(())
            .ok_or(Problem::not_found("user"))
    }

    pub async fn tokens(&self) -> Result<Vec<Token>, Problem> {
        Ok(self.services.store.tokens(self.user.id).await?)
    }

    pub async fn add_token(&self, name: &str) -> Result<String, Problem> {
        let name = crate::support::validate::line(name.trim())
            .map_err(|problem| Problem::invalid(format!("the name {problem}")))?;
        Ok(self
            .services
            .store
            .issue(self.user.id, Credential::Token, &name)
            .await?)
    }

    pub async fn revoke_token(&self, id: Uuid) -> Result<(), Problem> {
        self.services
            .store
            .revoke_token(self.user.id, id)
            .await?
            .then_some(())
            .ok_or(Problem::not_found("token"))
    }
}
