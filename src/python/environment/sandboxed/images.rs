//! Where the image comes from.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use axum::http::{StatusCode, Uri};
use tokio::sync::OnceCell;

use crate::config::settings::Settings;
use crate::crash::Crash;
use crate::python::environment::cache::Cache;
use crate::python::environment::testing::{Prepared, Silent, crash, settings};
use crate::python::environment::{Workshop, base, interpreter, local_image};
use crate::sandbox::Sandbox;

#[tokio::test]
async fn the_same_interpreter_gives_the_same_image_and_a_team_can_name_it() {
    let sandbox = Sandbox::connect(&settings()).await.unwrap();
    let facts = interpreter::any().await.unwrap();
    let build = |tag| local_image::build(&sandbox, facts.clone(), tag);
    let (first, second) = tokio::try_join!(
        build("crashcase-test:first"),
        build("crashcase-test:second")
    )
    .unwrap();
    assert_eq!(first.id, second.id);

    let files = [
        ("app.py", ""),
        ("crashcase.toml", "image = 'crashcase-test:second'"),
    ];
    let other_python = Crash {
        runtime_version: Some("2.7.18".into()),
        ..Crash::default()
    };
    let prepared = Prepared::with(&settings(), &files, &other_python)
        .await
        .unwrap();

    assert_eq!(prepared.environment.image, first.id);
    assert_eq!(
        prepared
            .output("import platform, pytest; print(platform.python_version())")
            .await,
        facts.full_version()
    );
}

#[tokio::test]
async fn an_image_or_a_python_that_cannot_be_used_is_refused_by_name() {
    let sandbox = Sandbox::connect(&settings()).await.unwrap();
    sandbox.check_restrictions(128).await.unwrap();
    let old = Crash {
        runtime_version: Some("3.6.15".into()),
        ..Crash::default()
    };
    for (overrides, crash, words) in [
        ("", old, "runs on Python 3.6.15"),
        (
            "image = 'crashcase-empty:1'",
            crash().await,
            "crashcase-empty:1 has no usable Python",
        ),
        (
            "image = '../containers'",
            crash().await,
            "not an image's name",
        ),
    ] {
        let refusal = Prepared::with(
            &settings(),
            &[("app.py", ""), ("crashcase.toml", overrides)],
            &crash,
        )
        .await
        .err();
        assert!(
            refusal
                .as_ref()
                .is_some_and(|refusal| refusal.message.contains(words)),
            "{words}: {refusal:?}"
        );
    }
}

#[tokio::test]
async fn only_a_registrys_own_refusal_is_final() {
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap();
    let requests = Arc::new(AtomicUsize::new(0));
    let counter = requests.clone();
    // Each image is named for the status that it is answered with.
    let registry = axum::Router::new().fallback(async move |uri: Uri| {
        counter.fetch_add(1, Ordering::SeqCst);
        let status = uri
            .path()
            .split('/')
            .nth(2)
            .and_then(|name| name.parse().ok())
            .unwrap_or(StatusCode::OK);
        let code = match status.as_u16() {
            404 => "MANIFEST_UNKNOWN",
            429 => "TOOMANYREQUESTS",
            _ => "UNAVAILABLE",
        };
        (
            status,
            axum::Json(serde_json::json!({"errors": [{"code": code}]})),
        )
    });
    tokio::spawn(async move { axum::serve(listener, registry).await });
    let data = tempfile::tempdir().unwrap();
    let (sandbox, settings) = (
        Sandbox::connect(&settings()).await.unwrap(),
        Settings::with_data_dir(data.path()),
    );
    let cache = Cache::open(&settings).unwrap();
    let workshop = Workshop {
        sandbox: &sandbox,
        settings: &settings,
        progress: &Silent,
        cache,
        uv: OnceCell::new(),
    };
    // Whether it gave up on the image with no error, and whether it asked.
    let pull = async |status: u16, has_other_way| {
        let pulled = base::pull_unless_failed_lately(
            &workshop,
            &format!("{address}/{status}:1"),
            has_other_way,
        )
        .await;
        (
            matches!(pulled, Ok(None)),
            requests.swap(0, Ordering::SeqCst) > 0,
        )
    };

    assert_eq!(
        [pull(404, false).await, pull(404, false).await],
        [(true, true), (true, false)]
    );
    for status in [429, 503] {
        assert_eq!(
            [pull(status, true).await, pull(status, true).await],
            [(true, true), (true, false)]
        );
        assert_eq!(pull(status, false).await, (false, true), "{status}");
    }
}
