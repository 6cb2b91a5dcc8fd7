//! A private package index on loopback, behind a password.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};

use axum::http::{HeaderMap, StatusCode, Uri};
use axum::response::{Html, IntoResponse, Response};
use tokio_util::task::AbortOnDropHandle;

use crate::config::settings::Settings;
use crate::config::tools;
use crate::python::environment::{Environment, Indexes, testing};
use crate::python::project::Project;
use crate::sandbox::Sandbox;
use crate::support::digest::sha256;

/// `user:secret`
const AUTHORIZATION: &str = "Basic dXNlcjpzZWNyZXQ=";
const ZIP: &str = "
import json, sys, zipfile
with zipfile.ZipFile(sys.argv[1], 'w') as archive:
    for path, text in json.loads(sys.argv[2]): archive.writestr(zipfile.ZipInfo(path), text)";

#[derive(Default)]
struct State {
    /// By package and file name.
    files: BTreeMap<(String, String), Vec<u8>>,
    requests: Vec<String>,
}

pub struct Index {
    pub address: String,
    state: Arc<Mutex<State>>,
    _server: AbortOnDropHandle<()>,
}

impl Index {
    pub async fn start() -> Self {
        let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
        let address = listener.local_addr().unwrap().to_string();
        let state = Arc::<Mutex<State>>::default();
        let shared = state.clone();
        let routes = axum::Router::new().fallback(async move |uri: Uri, headers: HeaderMap| {
            shared.lock().unwrap().answer(uri.path(), &headers)
        });
        let server = tokio::spawn(async move { axum::serve(listener, routes).await.unwrap() });
        let index = Self {
            address,
            state,
            _server: AbortOnDropHandle::new(server),
        };
        // Every environment has pytest, and these tests need no real one.
        index.wheel("pytest", "1.0", &[], &[]).await;
        index
    }

    /// This index alone.
    pub fn settings(&self) -> Settings {
        let mut settings = testing::settings();
        let address = format!("http://user:secret@{}/simple", self.address);
        settings.package_index = Some(address.clone().into());
        settings.private_indexes = Some(address.into());
        settings
    }

    pub async fn wheel(&self, name: &str, version: &str, requires: &[&str], more: &[(&str, &str)]) {
        let mut files = wheel_files(name, version, requires);
        files.extend(
            more.iter()
                .map(|(path, text)| (path.to_string(), text.to_string())),
        );
        self.publish(
            name,
            &format!("{}-{version}-py3-none-any.whl", name.replace('-', "_")),
            &files,
        )
        .await;
    }

    /// A source distribution with a build backend of its own, which runs `on_build` first.
    pub async fn source(&self, name: &str, version: &str, on_build: &str) {
        let stem = format!("{}-{version}", name.replace('-', "_"));
        let content = serde_json::to_string(&wheel_files(name, version, &[])).unwrap();
        let backend = format!(
            "import zipfile\n{on_build}\n
def build_wheel(folder, *_, **__):
    with zipfile.ZipFile(folder + '/{stem}-py3-none-any.whl', 'w') as wheel:
        for path, text in {content}: wheel.writestr(path, text)
    return '{stem}-py3-none-any.whl'"
        );
        let pyproject = "[build-system]\nrequires = ['pytest']\nbuild-backend = 'backend'\nbackend-path = ['.']".into();
        let files = [
            (format!("{stem}/backend.py"), backend),
            (format!("{stem}/pyproject.toml"), pyproject),
        ];
        self.publish(name, &format!("{stem}.zip"), &files).await;
    }

    /// The paths that were asked for since the last call.
    pub fn take_requests(&self) -> Vec<String> {
        std::mem::take(&mut self.state.lock().unwrap().requests)
    }

    async fn publish(&self, name: &str, file: &str, files: &[(String, String)]) {
        let archive = tempfile::NamedTempFile::new().unwrap();
        let mut python = tools::command("python3");
        python
            .args(["-I", "-S", "-c", ZIP])
            .arg(archive.path())
            .arg(serde_json::to_string(files).unwrap());
        tools::stdout(&mut python).await.unwrap();
        self.state
            .lock()
            .unwrap()
            .files
            .insert((name.into(), file.into()), std::fs::read(archive).unwrap());
    }
}

impl State {
    fn answer(&mut self, path: &str, headers: &HeaderMap) -> Response {
        self.requests.push(path.to_owned());
        if headers
            .get("authorization")
            .is_none_or(|given| given != AUTHORIZATION)
        {
            return StatusCode::UNAUTHORIZED.into_response();
        }
        let mut links = String::new();
        for ((name, file), content) in &self.files {
            if path == format!("/files/{file}") {
                return content.clone().into_response();
            }
            if path == format!("/simple/{name}/") {
                links += &format!(
                    "<a href=\"../../files/{file}#sha256={}\">{file}</a>",
                    sha256(content)
                );
            }
        }
        if links.is_empty() {
            StatusCode::NOT_FOUND.into_response()
        } else {
            Html(links).into_response()
        }
    }
}

fn wheel_files(name: &str, version: &str, requires: &[&str]) -> Vec<(String, String)> {
    let module = name.replace('-', "_");
    let folder = format!("{module}-{version}.dist-info");
    let requires: String = requires
        .iter()
        .map(|line| format!("Requires-Dist: {line}\n"))
        .collect();
    vec![
        (format!("{module}.py"), format!("VERSION = '{version}'\n")),
        (
            format!("{folder}/METADATA"),
            format!("Metadata-Version: 2.1\nName: {name}\nVersion: {version}\n{requires}"),
        ),
        (
            format!("{folder}/WHEEL"),
            "Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n".into(),
        ),
        (format!("{folder}/RECORD"), String::new()),
    ]
}

#[tokio::test]
async fn an_index_that_refuses_the_sign_in_gives_an_error_and_no_refusal() {
    let index = Index::start().await;
    tools::uv(&testing::settings()).await.unwrap();
    let mut settings = index.settings();
    settings.private_indexes = Some(format!("http://user:expired@{}/simple", index.address).into());
    let snapshot = testing::snapshot(&[("app.py", "import kit"), ("requirements.txt", "kit")]);
    let (sandbox, project) = (
        Sandbox::connect(&settings).await.unwrap(),
        Project::containing(&snapshot, "app.py").unwrap(),
    );

    let prepared = Environment::prepare(
        &sandbox,
        &settings,
        &snapshot,
        &project,
        &testing::crash().await,
        &testing::Silent,
    )
    .await;

    let said = format!("{:#}", prepared.expect_err("an error"));
    assert!(
        said.contains("renew the index's credentials") && !said.contains("expired"),
        "{said}"
    );
}

#[tokio::test]
async fn a_source_is_listed_through_pips_proxy_and_with_the_sign_in_from_netrc() {
    let index = Index::start().await;
    index.source("kit", "1.0", "").await;
    // The index also answers a proxy's requests, and no other way leads to this name.
    let pip = [("proxy".to_owned(), format!("http://{}", index.address))];
    let netrc = "machine other.invalid login a password b\nmachine index.invalid\n  login user\n  password secret\n";
    let indexes = Indexes::with(&Settings::with_data_dir("/"), pip.into(), netrc.into());

    let listed = indexes
        .list("kit", "http://index.invalid/simple")
        .await
        .unwrap();

    assert!(
        indexes
            .download(&listed[0])
            .await
            .unwrap()
            .starts_with(b"PK")
    );
}
