//! What a user may do with cases.

use axum::http::StatusCode;
use uuid::Uuid;

use super::{Access, require};
use crate::server::Problem;
use crate::store::{
    Action, CaseFigures, CaseFilter, CaseView, HistoryEntry, Objection, Run, Silence, Unnamed,
};

impl Access {
    pub async fn cases(&self, filter: &CaseFilter, limit: u32) -> Result<Vec<CaseView>, Problem> {
        Ok(self
            .services
            .store
            .cases(self.scope(), filter, limit)
            .await?)
    }

    /// By an id, or by an issue's short id.
    pub async fn case(&self, name: &str) -> Result<CaseView, Problem> {
        let found = self.services.store.case(self.scope(), name).await;
        found.map_err(|error| not_named("case", name, error))
    }

    /// By its id, or by its issue's short id.
    pub async fn run_named(&self, name: &str) -> Result<Run, Problem> {
        let found = self.services.store.run_named(self.scope(), name).await;
        self.run(found.map_err(|error| not_named("run", name, error))?)
            .await
    }

    pub async fn runs_of(&self, case: &CaseView) -> Result<Vec<Run>, Problem> {
        Ok(self.services.store.runs_by_id(&case.runs).await?)
    }

    pub async fn history(&self, case: &CaseView) -> Result<Vec<HistoryEntry>, Problem> {
        Ok(self.services.store.history(case.id).await?)
    }

    pub async fn case_figures(&self, installation: Option<Uuid>) -> Result<CaseFigures, Problem> {
        Ok(self
            .services
            .store
            .case_figures(self.scope(), installation)
            .await?)
    }

    pub async fn silences(&self) -> Result<Vec<Silence>, Problem> {
        Ok(self.services.store.silences(self.scope()).await?)
    }

    pub async fn act_on(&self, name: &str, action: Action) -> Result<CaseView, Problem> {
        let case = self.administered_case(name).await?;
        self.services
            .store
            .act_on(&case, action, self.actor())
            .await?;
        self.case(&case.id.to_string()).await
    }

    pub async fn retry_cases(
        &self,
        installation: Option<Uuid>,
        code: &str,
    ) -> Result<u64, Problem> {
        require(self.user.is_admin(), "an admin")?;
        let store = &self.services.store;
        Ok(store
            .retry_cases(self.scope(), installation, code, self.actor())
            .await?)
    }

    pub async fn join_cases(&self, name: &str, other: &str) -> Result<CaseView, Problem> {
        let (case, other) = (self.administered_case(name).await?, self.case(other).await?);
        let kept = self
            .services
            .store
            .join_cases(&case, &other, self.actor())
            .await?;
        self.case(&kept.to_string()).await
    }

    /// Gives the new case.
    pub async fn split_case(&self, name: &str, issue: &str) -> Result<CaseView, Problem> {
        let case = self.administered_case(name).await?;
        let new = self
            .services
            .store
            .split_case(&case, issue, self.actor())
            .await?;
        self.case(&new.to_string()).await
    }

    /// Counts the branches.
    pub async fn refresh(&self) -> Result<u64, Problem> {
        require(self.user.is_admin(), "an admin")?;
        Ok(self.services.store.refresh(self.scope()).await?)
    }

    async fn administered_case(&self, name: &str) -> Result<CaseView, Problem> {
        let case = self.case(name).await?;
        require(self.user.is_admin(), "an admin").map(|()| case)
    }
}

fn not_named(what: &str, name: &str, error: Unnamed) -> Problem {
    let is_short_id = name.contains('-') && !name.contains(char::is_lowercase);
    match error {
        Unnamed::Unknown if is_short_id || name.parse::<Uuid>().is_ok() => Problem::not_found(what),
        Unnamed::Unknown => Problem::invalid(format!(
            "name the {what} by its id, or by a short id such as SHOP-3F"
        )),
        Unnamed::Ambiguous => Problem::new(StatusCode::CONFLICT, "ambiguous", error.to_string()),
        Unnamed::Failed(error) => error.into(),
    }
}

impl From<Objection> for Problem {
    fn from(objection: Objection) -> Self {
        match objection {
            Objection::Conflict(message) => Self::conflict(message),
            Objection::Failed(error) => error.into(),
        }
    }
}
