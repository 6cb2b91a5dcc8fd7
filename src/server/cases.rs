//! The API's routes for cases. Where one takes an `{id}`, an issue's short id or a run's id will do.

use std::sync::Arc;

use axum::Json;
use axum::extract::{Path, Query};
use axum::http::StatusCode;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;
use uuid::Uuid;

use super::access::Access;
use super::api::{Answer, Made, PAGE, WhichInstallation};
use super::{App, Problem};
use crate::store::{Action, CaseFigures, CaseFilter, CaseView, HistoryEntry};

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct RetryRequest {
    /// The code with which the cases were refused.
    pub reason: String,
    pub installation: Option<Uuid>,
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct JoinRequest {
    /// The other case.
    pub case: String,
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct SplitRequest {
    /// Its short id or its id.
    pub issue: String,
}

#[derive(Serialize, ToSchema)]
struct Queued {
    queued: u64,
}

pub fn routes() -> OpenApiRouter<Arc<App>> {
    OpenApiRouter::new()
        .routes(routes!(list_cases))
        .routes(routes!(get_figures))
        .routes(routes!(retry_cases))
        .routes(routes!(refresh_cases))
        .routes(routes!(get_case))
        .routes(routes!(get_history))
        .routes(routes!(publish_case))
        .routes(routes!(retry_case))
        .routes(routes!(dismiss_case))
        .routes(routes!(join_case))
        .routes(routes!(split_case))
}

/// List up to 100 cases, those that hit the most users and events first.
#[utoipa::path(get, path = "/api/v1/cases", params(CaseFilter), responses((status = 200, body = [CaseView]), (status = "default", body = Problem)))]
async fn list_cases(access: Access, Query(filter): Query<CaseFilter>) -> Answer<Vec<CaseView>> {
    access.cases(&filter, PAGE).await.map(Json)
}

/// Count the cases in each state, and give the median time to a fix.
#[utoipa::path(get, path = "/api/v1/cases/stats", params(WhichInstallation), responses((status = 200, body = CaseFigures), (status = "default", body = Problem)))]
async fn get_figures(
    access: Access,
    Query(which): Query<WhichInstallation>,
) -> Answer<CaseFigures> {
    access.case_figures(which.installation).await.map(Json)
}

/// Retry every case that was refused with one code.
#[utoipa::path(post, path = "/api/v1/cases/retry", request_body = RetryRequest, responses((status = 202, body = Queued), (status = "default", body = Problem)))]
async fn retry_cases(access: Access, Json(request): Json<RetryRequest>) -> Made<Queued> {
    let queued = access
        .retry_cases(request.installation, &request.reason)
        .await?;
    Ok((StatusCode::ACCEPTED, Json(Queued { queued })))
}

/// Look at the default branches now.
#[utoipa::path(post, path = "/api/v1/cases/refresh", responses((status = 202, body = Queued), (status = "default", body = Problem)))]
async fn refresh_cases(access: Access) -> Made<Queued> {
    let queued = access.refresh().await?;
    Ok((StatusCode::ACCEPTED, Json(Queued { queued })))
}

/// Get a case.
#[utoipa::path(get, path = "/api/v1/cases/{id}", params(("id" = String, Path)), responses((status = 200, body = CaseView), (status = "default", body = Problem)))]
async fn get_case(access: Access, Path(id): Path<String>) -> Answer<CaseView> {
    access.case(&id).await.map(Json)
}

/// Get the latest 200 entries of a case's history, the oldest first.
#[utoipa::path(get, path = "/api/v1/cases/{id}/history", params(("id" = String, Path)), responses((status = 200, body = [HistoryEntry]), (status = "default", body = Problem)))]
async fn get_history(access: Access, Path(id): Path<String>) -> Answer<Vec<HistoryEntry>> {
    access.history(&access.case(&id).await?).await.map(Json)
}

/// Publish a test that is only stored, such as a backfill's.
#[utoipa::path(post, path = "/api/v1/cases/{id}/publish", params(("id" = String, Path)), responses((status = 202, body = CaseView), (status = "default", body = Problem)))]
async fn publish_case(access: Access, Path(id): Path<String>) -> Made<CaseView> {
    Ok((
        StatusCode::ACCEPTED,
        Json(access.act_on(&id, Action::Publish).await?),
    ))
}

/// Search again for a case that has no test, or take a dismissed one up again.
#[utoipa::path(post, path = "/api/v1/cases/{id}/retry", params(("id" = String, Path)), responses((status = 202, body = CaseView), (status = "default", body = Problem)))]
async fn retry_case(access: Access, Path(id): Path<String>) -> Made<CaseView> {
    Ok((
        StatusCode::ACCEPTED,
        Json(access.act_on(&id, Action::Retry).await?),
    ))
}

/// Dismiss a case. Its pull request stays as it is.
#[utoipa::path(post, path = "/api/v1/cases/{id}/dismiss", params(("id" = String, Path)), responses((status = 200, body = CaseView), (status = "default", body = Problem)))]
async fn dismiss_case(access: Access, Path(id): Path<String>) -> Answer<CaseView> {
    access.act_on(&id, Action::Dismiss).await.map(Json)
}

/// Make one case of two, and get the one that lives on.
#[utoipa::path(post, path = "/api/v1/cases/{id}/join", params(("id" = String, Path)), request_body = JoinRequest, responses((status = 200, body = CaseView), (status = "default", body = Problem)))]
async fn join_case(
    access: Access,
    Path(id): Path<String>,
    Json(request): Json<JoinRequest>,
) -> Answer<CaseView> {
    access.join_cases(&id, &request.case).await.map(Json)
}

/// Give one of a case's issues a case and a search of its own.
#[utoipa::path(post, path = "/api/v1/cases/{id}/split", params(("id" = String, Path)), request_body = SplitRequest, responses((status = 202, body = CaseView), (status = "default", body = Problem)))]
async fn split_case(
    access: Access,
    Path(id): Path<String>,
    Json(request): Json<SplitRequest>,
) -> Made<CaseView> {
    Ok((
        StatusCode::ACCEPTED,
        Json(access.split_case(&id, &request.issue).await?),
    ))
}
