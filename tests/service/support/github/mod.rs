//! A fake GitHub Enterprise Server with one private repository, kept in a real bare git repository.
//!
//! It serves the API under `/api/v3` and git over HTTP, checks the token on both, and fails on request.

mod api;
mod app;
pub(super) mod bare;
mod shapes;
mod talk;

use std::ops::Deref;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard};

use api::{Answer, Hub};
pub use app::{APP_ID, APP_TOKEN};
use axum::body::Bytes;
use axum::extract::State;
use axum::http::{HeaderMap, Method, StatusCode, Uri};
use axum::response::{IntoResponse, Response};
use base64::prelude::*;
use serde_json::Value;
use tokio_util::task::AbortOnDropHandle;

use super::fake::Faults;
use super::{Fault, World, git};

pub const REPOSITORY: &str = "acme/ledger";
pub const TOKEN: &str = "github-token-of-the-tests";

pub struct Exchange {
    /// The method and the path after the repository, such as `POST git/refs`.
    pub operation: String,
    pub request: Value,
    pub answer: Answer,
}

pub struct GitHub {
    pub api: String,
    /// The bare repository.
    pub folder: PathBuf,
    shared: Arc<Shared>,
    _task: AbortOnDropHandle<std::io::Result<()>>,
}

struct Shared {
    hub: Mutex<Hub>,
    faults: Faults,
    exchanges: Mutex<Vec<Exchange>>,
}

impl GitHub {
    /// Starts with a copy of the world's repository.
    pub async fn start(world: &World) -> Self {
        let folder = world.path("github.git");
        git(
            &world.repository,
            &["clone", "--quiet", "--bare", ".", folder.to_str().unwrap()],
        );
        let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
        let origin = format!("http://{}", listener.local_addr().unwrap());
        let shared = Arc::new(Shared {
            hub: Mutex::new(Hub::new(&origin, &folder)),
            faults: Faults::default(),
            exchanges: Mutex::default(),
        });
        let routes = axum::Router::new()
            .fallback(handle)
            .with_state(shared.clone());
        let task =
            AbortOnDropHandle::new(tokio::spawn(axum::serve(listener, routes).into_future()));
        Self {
            api: format!("{origin}/api/v3"),
            folder,
            shared,
            _task: task,
        }
    }

    pub fn exchanges(&self) -> MutexGuard<'_, Vec<Exchange>> {
        self.shared.exchanges.lock().unwrap()
    }

    #[track_caller]
    pub fn only_pull_request(&self) -> Value {
        let pull_requests = self.pull_requests();
        assert_eq!(pull_requests.len(), 1);
        pull_requests[0].clone()
    }

    pub fn pull_requests(&self) -> Vec<Value> {
        self.shared.hub.lock().unwrap().pull_requests.clone()
    }

    pub fn close_pull_requests(&self) {
        self.shared
            .hub
            .lock()
            .unwrap()
            .pull_requests
            .iter_mut()
            .for_each(|pull| pull["state"] = "closed".into());
    }

    pub fn rename(&self, full_name: &str) {
        self.shared.hub.lock().unwrap().full_name = full_name.to_owned();
    }

    pub fn branches(&self) -> Vec<String> {
        git(&self.folder, &["branch", "--format=%(refname:short)"])
            .lines()
            .map(str::to_owned)
            .collect()
    }

    pub fn check_out(&self, branch: &str, into: &Path) {
        git(
            &self.folder,
            &[
                "clone",
                "--quiet",
                "--branch",
                branch,
                ".",
                into.to_str().unwrap(),
            ],
        );
    }
}

impl Deref for GitHub {
    type Target = Faults;

    fn deref(&self) -> &Faults {
        &self.shared.faults
    }
}

async fn handle(
    State(shared): State<Arc<Shared>>,
    method: Method,
    uri: Uri,
    headers: HeaderMap,
    body: Bytes,
) -> Response {
    let authorization = headers
        .get("authorization")
        .and_then(|value| value.to_str().ok())
        .unwrap_or_default();
    if let Some((name, path)) = uri
        .path()
        .strip_prefix("/acme/")
        .and_then(|rest| rest.split_once(".git"))
    {
        let basic = |token| {
            format!(
                "Basic {}",
                BASE64_STANDARD.encode(format!("x-access-token:{token}"))
            )
        };
        if authorization != basic(TOKEN) && authorization != basic(APP_TOKEN) {
            return (
                StatusCode::UNAUTHORIZED,
                [("www-authenticate", "Basic realm=\"GitHub\"")],
            )
                .into_response();
        }
        let mut bare = shared.hub.lock().unwrap().bare.clone();
        // The organization's other repositories lie beside it, and have no API.
        if !REPOSITORY.ends_with(&format!("/{name}")) {
            bare.0.set_file_name(format!("{name}.git"));
        }
        if !bare.0.exists() {
            return StatusCode::NOT_FOUND.into_response();
        }
        return bare.serve(
            &method,
            path,
            uri.query().unwrap_or_default(),
            &headers,
            &body,
        );
    }
    if !headers.contains_key("user-agent") {
        return Answer::error(403, "Please make sure your request has a User-Agent header")
            .into_response();
    }
    let request = serde_json::from_slice(&body).unwrap_or_default();
    if let Some(answer) = app::answer(&format!("{method} {}", uri.path()), authorization, &request)
    {
        return answer.into_response();
    }
    if authorization != format!("Bearer {TOKEN}") && authorization != format!("Bearer {APP_TOKEN}")
    {
        return Answer::error(401, "Bad credentials").into_response();
    }
    let tail = match shared.hub.lock().unwrap().resolve(&method, &uri) {
        Ok(tail) => tail,
        Err(answer) => return answer.into_response(),
    };
    let operation = format!("{method} {tail}");
    let fault = shared.faults.strike(&operation).await;
    let answer = match fault {
        Some(Fault::Refuse(status, message, headers)) => {
            Answer::error(status, message).with_headers(headers)
        }
        _ => shared.hub.lock().unwrap().perform(
            &operation,
            uri.query().unwrap_or_default(),
            &request,
        ),
    };
    shared.exchanges.lock().unwrap().push(Exchange {
        operation,
        request,
        answer: answer.clone(),
    });
    Fault::deliver(fault, answer.into_response()).await
}
