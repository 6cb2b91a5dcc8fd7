//! The API's routes that erase production's values.

use axum::Json;
use axum::extract::{Path, Query};
use serde::Deserialize;
use utoipa::IntoParams;
use uuid::Uuid;

use super::Problem;
use super::access::Access;
use crate::store::Erased;

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct OfRun {
    /// Also the verdicts, tests and evidence that were written without production's values.
    #[serde(default)]
    all_verdicts: bool,
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct OfInstallation {
    /// Only this issue's runs, by its id or its short id.
    issue: Option<String>,
    /// Also the verdicts, tests and evidence that were written without production's values.
    #[serde(default)]
    all_verdicts: bool,
}

/// Erase what a run holds of production's values.
#[utoipa::path(delete, path = "/api/v1/runs/{id}/values", params(("id" = String, Path), OfRun), responses((status = 200, body = Erased), (status = "default", body = Problem)))]
pub async fn erase_run(
    access: Access,
    Path(id): Path<String>,
    Query(of): Query<OfRun>,
) -> Result<Json<Erased>, Problem> {
    let run = access.run_named(&id).await?;
    access
        .erase(run.installation_id, Some(run.id), None, of.all_verdicts)
        .await
        .map(Json)
}

/// Erase what an installation's runs, or one issue's, hold of production's values.
#[utoipa::path(delete, path = "/api/v1/installations/{id}/values", params(("id" = Uuid, Path), OfInstallation), responses((status = 200, body = Erased), (status = "default", body = Problem)))]
pub async fn erase_installation(
    access: Access,
    Path(id): Path<Uuid>,
    Query(of): Query<OfInstallation>,
) -> Result<Json<Erased>, Problem> {
    access
        .erase(id, None, of.issue, of.all_verdicts)
        .await
        .map(Json)
}
