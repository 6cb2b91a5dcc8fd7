//! The JSON API. Each route is declared together with its description, so the OpenAPI document cannot drift.

use std::sync::Arc;

use axum::extract::{Path, Query};
use axum::http::StatusCode;
use axum::http::header::{CONTENT_DISPOSITION, CONTENT_TYPE};
use axum::middleware::map_response;
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use axum::{Json, Router};
use serde::Deserialize;
use utoipa::openapi::security::{Http, HttpAuthScheme, SecurityScheme};
use utoipa::{IntoParams, OpenApi, ToSchema};
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;
use uuid::Uuid;

use super::access::{Access, Grant, Invitation};
use super::{App, InstallationView, Problem, attachment, values};
use crate::app::export::Period;
use crate::app::installation::Changes;
use crate::app::trials::USUAL_BACKFILL;
use crate::model::setup_check::Check;
use crate::store::{Backfill, Run, RunFilter, Tally, User};

pub const PAGE: u32 = 100;

pub type Answer<T> = Result<Json<T>, Problem>;
pub type Made<T> = Result<(StatusCode, Json<T>), Problem>;

#[derive(OpenApi)]
#[openapi(
    info(title = "crashcase", description = "A token has the access of the user who made it."),
    security(("token" = [])),
    components(schemas(Problem))
)]
struct Document;

pub fn routes() -> Router<Arc<App>> {
    let (router, mut document) = OpenApiRouter::with_openapi(Document::openapi())
        .routes(routes!(list_installations, add_installation))
        .routes(routes!(
            get_installation,
            change_installation,
            delete_installation
        ))
        .routes(routes!(check_installation))
        .routes(routes!(get_export))
        .routes(routes!(send_test_crash))
        .routes(routes!(start_backfill))
        .routes(routes!(get_backfill))
        .routes(routes!(list_runs))
        .routes(routes!(get_run))
        .routes(routes!(get_file))
        .routes(routes!(retry_run))
        .routes(routes!(values::erase_run))
        .routes(routes!(values::erase_installation))
        .routes(routes!(get_stats))
        .routes(routes!(list_users, add_user))
        .routes(routes!(remove_user))
        .merge(super::cases::routes())
        .split_for_parts();
    let bearer = SecurityScheme::Http(Http::new(HttpAuthScheme::Bearer));
    document
        .components
        .get_or_insert_default()
        .add_security_scheme("token", bearer);
    let document = Json(serde_json::json!(document));
    router
        .route("/api/v1/openapi.json", get(async move || document))
        .layer(map_response(as_problem))
}

/// The extractors refuse bad input in plain text, and every error of the API is to be JSON.
async fn as_problem(response: Response) -> Response {
    let status = response.status();
    if !status.is_client_error() || response.extensions().get::<Problem>().is_some() {
        return response;
    }
    let text = axum::body::to_bytes(response.into_body(), 2000)
        .await
        .unwrap_or_default();
    let message = if text.is_empty() {
        status.to_string()
    } else {
        String::from_utf8_lossy(&text).into_owned()
    };
    let status = if status == StatusCode::UNPROCESSABLE_ENTITY {
        StatusCode::BAD_REQUEST
    } else {
        status
    };
    Problem::new(status, "invalid", message).into_response()
}

/// List the installations.
#[utoipa::path(get, path = "/api/v1/installations", responses((status = 200, body = [InstallationView]), (status = "default", body = Problem)))]
async fn list_installations(access: Access) -> Answer<Vec<InstallationView>> {
    let mut views = Vec::new();
    for installation in access.installations().await? {
        views.push(access.view(installation).await?);
    }
    Ok(Json(views))
}

/// Add an installation. `name` and `repo` are required.
#[utoipa::path(post, path = "/api/v1/installations", request_body = Changes, responses((status = 201, body = InstallationView), (status = "default", body = Problem)))]
async fn add_installation(access: Access, Json(changes): Json<Changes>) -> Made<InstallationView> {
    Ok((
        StatusCode::CREATED,
        Json(access.view(access.add_installation(changes).await?).await?),
    ))
}

/// Get an installation.
#[utoipa::path(get, path = "/api/v1/installations/{id}", params(("id" = Uuid, Path)), responses((status = 200, body = InstallationView), (status = "default", body = Problem)))]
async fn get_installation(access: Access, Path(id): Path<Uuid>) -> Answer<InstallationView> {
    access.view(access.installation(id).await?).await.map(Json)
}

/// Change an installation.
#[utoipa::path(patch, path = "/api/v1/installations/{id}", params(("id" = Uuid, Path)), request_body = Changes, responses((status = 200, body = InstallationView), (status = "default", body = Problem)))]
async fn change_installation(
    access: Access,
    Path(id): Path<Uuid>,
    Json(changes): Json<Changes>,
) -> Answer<InstallationView> {
    access
        .view(access.change_installation(id, changes).await?)
        .await
        .map(Json)
}

/// Delete an installation with its secrets, runs, events and evidence.
#[utoipa::path(delete, path = "/api/v1/installations/{id}", params(("id" = Uuid, Path)), responses((status = 204), (status = "default", body = Problem)))]
async fn delete_installation(access: Access, Path(id): Path<Uuid>) -> Result<StatusCode, Problem> {
    access
        .delete_installation(id)
        .await
        .map(|()| StatusCode::NO_CONTENT)
}

/// Try each connection.
#[utoipa::path(post, path = "/api/v1/installations/{id}/checks", params(("id" = Uuid, Path)), responses((status = 200, body = [Check]), (status = "default", body = Problem)))]
async fn check_installation(access: Access, Path(id): Path<Uuid>) -> Answer<Vec<Check>> {
    access.check(id).await.map(Json)
}

/// Download a period's evidence, the audit trail and a report, as a zip.
#[utoipa::path(get, path = "/api/v1/installations/{id}/export", params(("id" = Uuid, Path), Period), responses((status = 200, content_type = "application/zip"), (status = "default", body = Problem)))]
pub async fn get_export(
    access: Access,
    Path(id): Path<Uuid>,
    Query(period): Query<Period>,
) -> Result<Response, Problem> {
    let export = access.export(id, &period).await?;
    let disposition = format!("attachment; filename=\"{}\"", export.file_name);
    Ok((
        [
            (CONTENT_TYPE, "application/zip"),
            (CONTENT_DISPOSITION, &disposition),
        ],
        export.zip,
    )
        .into_response())
}

/// Queue a crash of a bundled service, which publishes nothing.
#[utoipa::path(post, path = "/api/v1/installations/{id}/test-crashes", params(("id" = Uuid, Path)), responses((status = 202, body = Run), (status = "default", body = Problem)))]
async fn send_test_crash(access: Access, Path(id): Path<Uuid>) -> Made<Run> {
    Ok((
        StatusCode::ACCEPTED,
        Json(access.send_test_crash(id).await?),
    ))
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct BackfillRequest {
    #[serde(default = "usual_backfill")]
    #[schema(minimum = 1, maximum = 200, default = 50)]
    pub issues: u16,
}

fn usual_backfill() -> u16 {
    USUAL_BACKFILL
}

/// Try the latest unresolved issues, and publish nothing.
#[utoipa::path(post, path = "/api/v1/installations/{id}/backfills", params(("id" = Uuid, Path)), request_body = BackfillRequest, responses((status = 202, body = Backfill), (status = "default", body = Problem)))]
async fn start_backfill(
    access: Access,
    Path(id): Path<Uuid>,
    Json(request): Json<BackfillRequest>,
) -> Made<Backfill> {
    Ok((
        StatusCode::ACCEPTED,
        Json(access.start_backfill(id, request.issues).await?),
    ))
}

/// Get a backfill's report, which is complete once `waiting` is 0.
#[utoipa::path(get, path = "/api/v1/backfills/{id}", params(("id" = Uuid, Path)), responses((status = 200, body = Backfill), (status = "default", body = Problem)))]
async fn get_backfill(access: Access, Path(id): Path<Uuid>) -> Answer<Backfill> {
    access.backfill(id).await.map(Json)
}

/// List up to 100 runs, newest first.
#[utoipa::path(get, path = "/api/v1/runs", params(RunFilter), responses((status = 200, body = [Run]), (status = "default", body = Problem)))]
async fn list_runs(access: Access, Query(filter): Query<RunFilter>) -> Answer<Vec<Run>> {
    access.runs(&filter, PAGE).await.map(Json)
}

/// Get a run.
#[utoipa::path(get, path = "/api/v1/runs/{id}", params(("id" = String, Path)), responses((status = 200, body = Run), (status = "default", body = Problem)))]
async fn get_run(access: Access, Path(id): Path<String>) -> Answer<Run> {
    access.run_named(&id).await.map(Json)
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct WhichVerdict {
    /// Counted from 1. Default: the latest.
    verdict: Option<i32>,
}

/// Download `verdict.json`, `evidence.json`, `test.patch`, `pull_request.md`, a refusal's `diagnosis.md` or `diagnosis.json`, or `fix-N.json` for a green check N.
#[utoipa::path(get, path = "/api/v1/runs/{id}/files/{name}", params(("id" = String, Path), ("name" = String, Path), WhichVerdict), responses((status = 200), (status = "default", body = Problem)))]
pub async fn get_file(
    access: Access,
    Path((id, name)): Path<(String, String)>,
    Query(which): Query<WhichVerdict>,
) -> Result<Response, Problem> {
    let mut run = access.run_named(&id).await?;
    if let Some(joined) = run.joined_run.filter(|_| run.verdicts == 0) {
        run = access.run(joined).await?;
    }
    let file = attachment(access.files(&run, which.verdict).await?, &name)?;
    if which.verdict.unwrap_or(run.verdicts) <= run.verdicts_with_values {
        access.record_values_shown(&run).await?;
    }
    Ok(file)
}

/// Queue what is left of a run again: the search, the publication or a failed notice.
#[utoipa::path(post, path = "/api/v1/runs/{id}/retry", params(("id" = String, Path)), responses((status = 202, body = Run), (status = "default", body = Problem)))]
async fn retry_run(access: Access, Path(id): Path<String>) -> Made<Run> {
    Ok((StatusCode::ACCEPTED, Json(access.retry(&id).await?)))
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct WhichInstallation {
    pub installation: Option<Uuid>,
}

/// Count the verdicts of the last 30 days.
#[utoipa::path(get, path = "/api/v1/stats", params(WhichInstallation), responses((status = 200, body = [Tally]), (status = "default", body = Problem)))]
async fn get_stats(access: Access, Query(which): Query<WhichInstallation>) -> Answer<Vec<Tally>> {
    access.tallies(which.installation).await.map(Json)
}

/// List the users.
#[utoipa::path(get, path = "/api/v1/users", responses((status = 200, body = [User]), (status = "default", body = Problem)))]
async fn list_users(access: Access) -> Answer<Vec<User>> {
    access.users().await.map(Json)
}

/// Add a user, or set the access of the one who has that address.
#[utoipa::path(post, path = "/api/v1/users", request_body = Grant, responses((status = 200, body = Invitation), (status = "default", body = Problem)))]
async fn add_user(access: Access, Json(grant): Json<Grant>) -> Answer<Invitation> {
    access.grant(grant).await.map(Json)
}

/// Remove a user with their sessions and tokens.
#[utoipa::path(delete, path = "/api/v1/users/{id}", params(("id" = Uuid, Path)), responses((status = 204), (status = "default", body = Problem)))]
async fn remove_user(access: Access, Path(id): Path<Uuid>) -> Result<StatusCode, Problem> {
    access
        .remove_user(id)
        .await
        .map(|()| StatusCode::NO_CONTENT)
}
