//! A service on loopback that keeps its state in memory, notes each request, and fails on request.

use std::collections::{HashMap, VecDeque};
use std::ops::Deref;
use std::sync::{Arc, Mutex, MutexGuard};

use axum::body::{Body, Bytes};
use axum::http::{HeaderMap, Method, StatusCode, Uri};
use axum::response::{IntoResponse, Response};
use serde_json::{Value, json};
use tokio::sync::Notify;
use tokio_util::task::AbortOnDropHandle;

use super::eventually;

pub enum Fault {
    /// Does nothing, and answers with this status, message and headers.
    Refuse(u16, &'static str, &'static [(&'static str, &'static str)]),
    /// Does the work, and then breaks the connection.
    LoseAnswer,
    /// Does the work, and never answers.
    Hang,
    /// Waits to be released, and then carries on.
    Hold,
}

impl Fault {
    /// What becomes of the answer once the work is done.
    pub async fn deliver(fault: Option<Self>, answer: Response) -> Response {
        match fault {
            Some(Self::Hang) => std::future::pending().await,
            Some(Self::LoseAnswer) => {
                let broken =
                    futures_util::stream::iter([Err::<Bytes, _>(std::io::Error::other("lost"))]);
                Body::from_stream(broken).into_response()
            }
            _ => answer,
        }
    }
}

/// What a fake has been told to get wrong.
#[derive(Default)]
pub struct Faults {
    waiting: Mutex<VecDeque<(&'static str, Fault)>>,
    release: Notify,
}

impl Faults {
    /// Faults strike once each, in the order given, at the next operation that holds every word of `pattern`.
    pub fn fail(&self, pattern: &'static str, fault: Fault) {
        self.waiting.lock().unwrap().push_back((pattern, fault));
    }

    pub fn has_faults_left(&self) -> bool {
        !self.waiting.lock().unwrap().is_empty()
    }

    pub async fn faults_have_struck(&self) {
        eventually("every fault has struck", async || {
            (!self.has_faults_left()).then_some(())
        })
        .await;
    }

    pub fn release(&self) {
        self.release.notify_one();
    }

    /// The fault for this operation. One that holds has been released by then.
    pub async fn strike(&self, operation: &str) -> Option<Fault> {
        let is_next = |(pattern, _): &mut (&str, Fault)| fits(pattern, operation);
        let (_, fault) = self.waiting.lock().unwrap().pop_front_if(is_next)?;
        if let Fault::Hold = fault {
            self.release.notified().await;
        }
        Some(fault)
    }
}

pub struct Request {
    pub origin: String,
    /// Such as `GET /api/0/`.
    pub operation: String,
    pub query: HashMap<String, String>,
    pub headers: HeaderMap,
    pub body: Bytes,
}

impl Request {
    pub fn json(&self) -> Value {
        serde_json::from_slice(&self.body).unwrap_or_default()
    }
}

pub trait Service: Send + 'static {
    fn answer(&mut self, request: &Request) -> Response;
}

pub struct Fake<S> {
    pub origin: String,
    shared: Arc<Shared<S>>,
    _task: AbortOnDropHandle<std::io::Result<()>>,
}

struct Shared<S> {
    service: Mutex<S>,
    faults: Faults,
    operations: Mutex<Vec<String>>,
}

impl<S: Service> Fake<S> {
    pub async fn start(service: S) -> Self {
        let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
        let origin = format!("http://{}", listener.local_addr().unwrap());
        let (faults, operations) = Default::default();
        let shared = Arc::new(Shared {
            service: Mutex::new(service),
            faults,
            operations,
        });
        let (state, own) = (shared.clone(), origin.clone());
        let routes = axum::Router::new().fallback(
            async move |method: Method, uri: Uri, headers: HeaderMap, body: Bytes| {
                let query = url::form_urlencoded::parse(uri.query().unwrap_or_default().as_bytes())
                    .into_owned()
                    .collect();
                state
                    .handle(Request {
                        origin: own,
                        operation: format!("{method} {}", uri.path()),
                        query,
                        headers,
                        body,
                    })
                    .await
            },
        );
        Self {
            origin,
            shared,
            _task: AbortOnDropHandle::new(tokio::spawn(
                axum::serve(listener, routes).into_future(),
            )),
        }
    }

    pub fn state(&self) -> MutexGuard<'_, S> {
        self.shared.service.lock().unwrap()
    }

    /// How many requests have held every word of `pattern`.
    pub fn count(&self, pattern: &str) -> usize {
        self.shared
            .operations
            .lock()
            .unwrap()
            .iter()
            .filter(|operation| fits(pattern, operation))
            .count()
    }
}

impl<S> Deref for Fake<S> {
    type Target = Faults;

    fn deref(&self) -> &Faults {
        &self.shared.faults
    }
}

impl<S: Service> Shared<S> {
    async fn handle(&self, request: Request) -> Response {
        self.operations
            .lock()
            .unwrap()
            .push(request.operation.clone());
        let fault = self.faults.strike(&request.operation).await;
        if let Some(Fault::Refuse(status, message, headers)) = fault {
            return (
                axum::response::AppendHeaders(headers.to_vec()),
                reply(status, json!(message)),
            )
                .into_response();
        }
        let answer = self.service.lock().unwrap().answer(&request);
        Fault::deliver(fault, answer).await
    }
}

fn fits(pattern: &str, operation: &str) -> bool {
    pattern.split(' ').all(|word| operation.contains(word))
}

pub fn reply(status: u16, body: Value) -> Response {
    (StatusCode::from_u16(status).unwrap(), axum::Json(body)).into_response()
}
