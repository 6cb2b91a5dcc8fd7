//! Someone at the dashboard and the API, without a browser.

use std::collections::BTreeMap;
use std::sync::Mutex;

use reqwest::{Method, RequestBuilder};
use serde_json::Value;

use super::{Server, World};

pub const PASSWORD: &str = "password-of-the-tests";

pub struct Visitor {
    pub origin: String,
    pub token: String,
    pub cookies: Mutex<BTreeMap<String, String>>,
    pub client: reqwest::Client,
}

#[derive(Debug)]
pub struct Seen {
    pub status: u16,
    pub headers: reqwest::header::HeaderMap,
    pub text: String,
}

impl Seen {
    #[track_caller]
    pub fn json(&self, status: u16) -> Value {
        assert_eq!(self.status, status, "{}", self.text);
        serde_json::from_str(&self.text).unwrap()
    }

    #[track_caller]
    pub fn location(&self) -> &str {
        assert_eq!(self.status, 303, "{}", self.text);
        self.headers["location"].to_str().unwrap()
    }

    #[track_caller]
    pub fn assert(&self, status: u16, text: &str) {
        assert!(
            self.status == status && self.text.contains(text),
            "expected {status} with `{text}`: {self:#?}"
        );
    }
}

impl World {
    /// The path of the link at which a new user sets their password. `access` is flags, such as `--role admin`.
    pub async fn invite(&self, email: &str, access: &str) -> String {
        let arguments: Vec<_> = ["user", "add", email]
            .into_iter()
            .chain(access.split(' '))
            .collect();
        let link = self.run(&arguments).await.success();
        link[link.find("/join/").unwrap()..].trim().to_owned()
    }

    /// A new user who is signed in and has a token.
    pub async fn user(&self, server: &Server, email: &str, access: &str) -> Visitor {
        let mut visitor = Visitor::at(server);
        assert_eq!(
            visitor
                .post(&self.invite(email, access).await, &[("password", PASSWORD)])
                .await
                .location(),
            "/"
        );
        visitor.token = self
            .run(&["user", "token", email])
            .await
            .success()
            .trim()
            .to_owned();
        visitor
    }
}

impl Visitor {
    pub fn at(server: &Server) -> Self {
        let client = reqwest::Client::builder()
            .no_proxy()
            .redirect(reqwest::redirect::Policy::none())
            .build()
            .unwrap();
        Self {
            origin: server.origin.clone(),
            token: String::new(),
            cookies: Mutex::default(),
            client,
        }
    }

    pub async fn get(&self, path: &str) -> Seen {
        self.send(self.request("GET", path)).await
    }

    pub async fn post(&self, path: &str, fields: &[(&str, &str)]) -> Seen {
        let body = url::form_urlencoded::Serializer::new(String::new())
            .extend_pairs(fields)
            .finish();
        self.send(
            self.request("POST", path)
                .header("content-type", "application/x-www-form-urlencoded")
                .body(body),
        )
        .await
    }

    /// `path` is under `/api/v1`.
    pub async fn api(&self, method: &str, path: &str, body: Value) -> Seen {
        let request = self
            .request(method, &format!("/api/v1{path}"))
            .bearer_auth(&self.token);
        self.send(if body.is_null() {
            request
        } else {
            request.json(&body)
        })
        .await
    }

    pub fn request(&self, method: &str, path: &str) -> RequestBuilder {
        let cookies: Vec<_> = self
            .cookies
            .lock()
            .unwrap()
            .iter()
            .map(|(name, value)| format!("{name}={value}"))
            .collect();
        let method = Method::from_bytes(method.to_uppercase().as_bytes()).unwrap();
        self.client
            .request(method, format!("{}{path}", self.origin))
            .header("cookie", cookies.join("; "))
    }

    pub async fn send(&self, request: RequestBuilder) -> Seen {
        let response = request.send().await.unwrap();
        for cookie in response.headers().get_all("set-cookie") {
            let (name, value) = cookie
                .to_str()
                .unwrap()
                .split(';')
                .next()
                .unwrap()
                .split_once('=')
                .unwrap();
            self.cookies
                .lock()
                .unwrap()
                .insert(name.into(), value.into());
        }
        Seen {
            status: response.status().as_u16(),
            headers: response.headers().clone(),
            text: response.text().await.unwrap(),
        }
    }
}
