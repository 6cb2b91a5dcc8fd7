//! One installation's user reaches nothing of another's, on any route.

use serde_json::{Value, json};

use crate::support::sentry::Issue;
use crate::support::{Team, Visitor, ledger};

const SECRET_NAME: &str = "name-of-the-other-installation";

/// Read from the router's own source, so that a new route cannot go untested.
fn dashboard_routes() -> Vec<(String, String)> {
    let source = include_str!("../../src/server/dashboard/mod.rs");
    let calls = source.split(".route(").skip(1);
    let routes = calls.filter_map(|call| call.trim_start().strip_prefix('"')?.split_once('"'));
    let is_open = |path: &str| {
        ["/sign-", "/join/", "/assets/"]
            .iter()
            .any(|open| path.starts_with(open))
    };
    let methods = |(path, handlers): (&str, &str)| {
        Vec::from_iter(
            ["get", "post"]
                .into_iter()
                .filter(|it| handlers.contains(&format!("{it}(")))
                .map(|it| (it.into(), path.into())),
        )
    };
    routes
        .filter(|(path, _)| !is_open(path))
        .flat_map(methods)
        .collect()
}

async fn api_routes(visitor: &Visitor) -> Vec<(String, String)> {
    let document = visitor.get("/api/v1/openapi.json").await.json(200);
    let paths = document["paths"].as_object().unwrap().iter();
    paths
        .flat_map(|(path, item)| {
            item.as_object()
                .unwrap()
                .keys()
                .map(|method| (method.clone(), path.clone()))
        })
        .collect()
}

/// With a body that the route would take from someone who may use it.
async fn call(visitor: &Visitor, method: &str, path: &str) -> (u16, String) {
    let of_cases = [
        ("/cases/retry", "reason", "no_stack_trace"),
        ("/join", "case", "LEDGER-1"),
        ("/split", "issue", "1"),
    ];
    let field = of_cases.iter().find(|(ending, ..)| path.ends_with(ending));
    let seen = match (path.strip_prefix("/api/v1"), method) {
        (Some(path), _) if let Some((_, name, value)) = field => {
            visitor.api(method, path, json!({*name: value})).await
        }
        (None, _) if let Some((_, name, value)) = field => {
            visitor.post(path, &[(name, value)]).await
        }
        (Some(path), "get" | "delete") => visitor.api(method, path, Value::Null).await,
        (Some("/users"), _) => {
            visitor
                .api(
                    method,
                    "/users",
                    json!({"email": "new@example.com", "role": "admin", "installations": null}),
                )
                .await
        }
        (Some(path), _) if path.ends_with("backfills") => {
            visitor.api(method, path, json!({})).await
        }
        (Some(path), _) => {
            visitor
                .api(method, path, json!({"name": "taken", "repo": "a/b"}))
                .await
        }
        (None, "get") => visitor.get(path).await,
        (None, _) if path.ends_with("backfills") => visitor.post(path, &[("issues", "1")]).await,
        (None, _) => {
            let fields = [
                ("form", "basics"),
                ("name", "taken"),
                ("repo", "a/b"),
                ("confirmation", SECRET_NAME),
            ];
            visitor
                .post(
                    path,
                    &[
                        &fields[..],
                        &[("email", "new@example.com"), ("installation", "all")],
                    ]
                    .concat(),
                )
                .await
        }
    };
    (seen.status, seen.text)
}

#[tokio::test(flavor = "multi_thread")]
async fn no_route_shows_or_changes_what_is_anothers() {
    let team = Team::new("").await;
    let Team {
        world,
        server,
        installation: theirs,
        ..
    } = &team;
    team.edit(&format!("--name {SECRET_NAME}")).await;
    team.record(&Issue::of(&ledger::message(1)));
    let mut worker = world.worker();
    let backfill = world.run(&["backfill", theirs, "--json"]).await.json();
    worker.kill();
    let ours = world.install_locally(&[]).await;
    let owner = world
        .user(server, "owner@example.com", "--role admin")
        .await;
    let outsider = world
        .user(
            server,
            "outsider@example.com",
            &format!("--role admin --installations {ours}"),
        )
        .await;
    let viewer = world
        .user(
            server,
            "viewer@example.com",
            &format!("--role viewer --installations {theirs}"),
        )
        .await;
    let database = world.database();
    let (run, owners) = (
        backfill["runs"][0]["id"].as_str().unwrap(),
        "users WHERE email LIKE 'owner%'",
    );
    let ids = [
        ("installations", theirs.clone()),
        ("runs", run.into()),
        ("cases", run.into()),
        ("backfills", backfill["id"].as_str().unwrap().into()),
        ("users", database.column(&format!("SELECT id FROM {owners}")).await.remove(0)),
        (
            "tokens",
            database
                .column(&format!(
                    "SELECT id FROM credentials WHERE kind = 'token' AND user_id = (SELECT id FROM {owners})"
                ))
                .await
                .remove(0),
        ),
    ];
    let routes = [dashboard_routes(), api_routes(&owner).await].concat();
    assert!(routes.len() >= 37, "{routes:?}");
    let before = database.dump().await;

    for (method, pattern) in routes
        .iter()
        .filter(|(method, pattern)| (&**method, &**pattern) != ("post", "/tokens"))
    {
        let path = ids.iter().fold(
            pattern
                .replace("{name}", "evidence.json")
                .replace("{action}", "dismiss"),
            |path, (kind, id)| path.replace(&format!("/{kind}/{{id}}"), &format!("/{kind}/{id}")),
        );
        assert!(!path.contains('{'), "this test has no id for {pattern}");
        let (is_read, is_about_users) = (method == "get", pattern.contains("/users"));
        let anonymous = if path.starts_with("/api") { 401 } else { 303 };
        assert_eq!(
            call(&Visitor::at(server), method, &path).await.0,
            anonymous,
            "{method} {pattern}"
        );

        let (status, text) = call(&outsider, method, &path).await;
        let expected = match (is_about_users, pattern.contains("{id}"), is_read) {
            // These act on all that the user has, which the last line shows to be none of theirs.
            (_, false, false) if pattern.starts_with("/api/v1/cases/") => 202,
            (_, false, false) if pattern.starts_with("/cases/") => 303,
            (true, ..) | (_, false, false) => 403,
            (_, true, _) => 404,
            (_, false, true) => 200,
        };
        assert_eq!(status, expected, "{method} {pattern}: {text}");
        let private = [SECRET_NAME, theirs, run, "no_stack_trace", "owner@"];
        assert!(
            !private.iter().any(|word| text.contains(word)),
            "{method} {pattern}: {text}"
        );

        let expected = if pattern.contains("/tokens/") {
            404
        } else if is_read && !is_about_users {
            200
        } else {
            403
        };
        assert_eq!(
            call(&viewer, method, &path).await.0,
            expected,
            "a viewer at {method} {pattern}"
        );
    }
    for path in [
        "/",
        "/runs",
        "/insights",
        "/api/v1/cases",
        "/api/v1/runs",
        "/api/v1/stats",
    ]
    .map(|path| format!("{path}?installation={theirs}"))
    {
        assert!(
            call(&viewer, "get", &path)
                .await
                .1
                .contains("no_stack_trace"),
            "{path}"
        );
        assert!(
            !call(&outsider, "get", &path)
                .await
                .1
                .contains("no_stack_trace"),
            "{path}"
        );
    }
    assert_eq!(database.dump().await, before);
}

#[tokio::test(flavor = "multi_thread")]
async fn an_admin_of_one_installation_cannot_widen_what_its_secrets_reach() {
    let team = Team::new("--projects shop,till --environments production --levels error").await;
    let Team {
        world,
        server,
        installation,
        ..
    } = &team;
    let scope = format!("--role admin --installations {installation}");
    let admin = world.user(server, "admin@example.com", &scope).await;
    let path = format!("/installations/{installation}");
    let widenings = [
        (json!({"repo": "acme/payroll"}), "github_token"),
        (json!({"projects": ["shop=acme/payroll"]}), "github_token"),
        (
            json!({"projects": ["shop", "payroll"]}),
            "sentry_auth_token",
        ),
        (json!({"projects": []}), "sentry_auth_token"),
        (
            json!({"projects": [], "sentry_auth_token": "own"}),
            "sentry_client_secret",
        ),
        (json!({"environments": ["staging"]}), "sentry_auth_token"),
        (json!({"levels": []}), "sentry_auth_token"),
        (json!({"sentry_org": "other"}), "sentry_auth_token"),
        (json!({"tracker": "bugsink"}), "sentry_auth_token"),
        (json!({"sentry_client_secret": "own"}), "sentry_auth_token"),
    ];

    for (changes, secret) in widenings {
        let refused = admin.api("PATCH", &path, changes).await;
        refused.assert(
            400,
            &format!("would widen what the stored {secret} reaches"),
        );
    }

    let allowed = [
        json!({"projects": ["SHOP"], "daily_cap": 9}),
        json!({"repo": "acme/payroll", "github_token": "own"}),
    ];
    for changes in allowed {
        admin.api("PATCH", &path, changes).await.json(200);
    }
    let owner = world
        .user(server, "owner@example.com", "--role admin")
        .await;
    owner
        .api(
            "PATCH",
            &path,
            json!({"projects": [], "repo": "acme/other"}),
        )
        .await
        .json(200);
}
