//! The JSON API, and the guard on the addresses that it and the dashboard take.

use serde_json::{Value, json};

use crate::support::github::{self, GitHub};
use crate::support::sentry::{ORGANIZATION, Sentry};
use crate::support::slack::{self, Slack};
use crate::support::{CLIENT_SECRET, Fake, SENTRY_TOKEN, World, ledger};

#[tokio::test(flavor = "multi_thread")]
async fn an_installation_is_set_up_used_and_deleted_through_the_api() {
    let world = World::new();
    let server = world
        .start_server(
            world
                .command(&["serve"])
                .env("CRASHCASE_ALLOWED_NETWORKS", "127.0.0.1"),
        )
        .await;
    let (github, sentry) = (
        GitHub::start(&world).await,
        Fake::start(Sentry::new("sentry")).await,
    );
    let admin = world
        .user(&server, "admin@example.com", "--role admin")
        .await;
    let settings = json!({
        "name": "ledger", "repo": github::REPOSITORY, "github_api": github.api, "github_token": github::TOKEN,
        "sentry_url": sentry.origin, "sentry_org": ORGANIZATION, "sentry_auth_token": SENTRY_TOKEN,
        "sentry_client_secret": "a mistyped secret", "poll_minutes": 0,
    });

    let added = admin
        .api("POST", "/installations", settings)
        .await
        .json(201);
    let (id, path) = (
        added["id"].as_str().unwrap(),
        format!("/installations/{}", added["id"].as_str().unwrap()),
    );
    let change = async |changes| admin.api("PATCH", &path, changes).await;
    assert_eq!(server.post_signed(id, "event_alert", b"{}").await.0, 401);
    change(json!({"sentry_client_secret": CLIENT_SECRET}))
        .await
        .json(200);
    let run = server.deliver(id, &ledger::message(1)).await;
    world.ends_as(&run, "refused").await;

    let shown = admin.api("GET", &path, Value::Null).await;
    assert!(
        ![CLIENT_SECRET, SENTRY_TOKEN, github::TOKEN]
            .iter()
            .any(|secret| shown.text.contains(secret))
    );
    assert_eq!(shown.json(200)["activity"]["delivery"], "accepted");
    let checks = admin
        .api("POST", &format!("{path}/checks"), Value::Null)
        .await
        .json(200);
    assert!(
        checks
            .as_array()
            .unwrap()
            .iter()
            .all(|check| check["ok"] == true),
        "{checks:#}"
    );
    let listed = async |query: &str| {
        admin
            .api("GET", &format!("/runs?{query}"), Value::Null)
            .await
    };
    assert_eq!(
        listed("status=refused&reason=no_stack_trace")
            .await
            .json(200),
        json!(world.runs().await)
    );
    for query in ["status=failed", "reason=%00'", &format!("before={run}")] {
        assert_eq!(listed(query).await.json(200), json!([]));
    }
    let evidence = admin
        .api(
            "GET",
            &format!("/runs/{run}/files/evidence.json"),
            Value::Null,
        )
        .await;
    assert_eq!(
        evidence.text,
        std::fs::read_to_string(world.export(&run).await.join("evidence.json")).unwrap()
    );
    admin
        .api("POST", &format!("/runs/{run}/retry"), Value::Null)
        .await
        .json(202);
    assert_eq!(world.ends_as(&run, "refused").await["verdicts"], 2);

    let refusals = [
        (json!({"daily_cap": 0}), "`daily_cap` must be from 1"),
        (json!({"daily_cpa": 1}), "unknown field `daily_cpa`"),
        (json!({"name": "a\u{0}b"}), "`name` must be one line"),
        (
            json!({"clone_url": world.repository}),
            "`clone_url` is not a plain http or https URL",
        ),
        (
            json!({"sentry_url": github.api}),
            "`sentry_auth_token` must be entered again",
        ),
        (
            json!({"clone_url": sentry.origin}),
            "`github_token` must be entered again",
        ),
    ];
    for (changes, complaint) in refusals {
        let problem = change(changes).await.json(400);
        assert!(
            problem["message"].as_str().unwrap().contains(complaint),
            "{problem}"
        );
    }
    assert_eq!(listed("status=lost").await.json(400)["code"], "invalid");
    admin
        .api(
            "POST",
            "/users",
            json!({"email": "a@example.com", "role": "admin"}),
        )
        .await
        .assert(400, "installations");

    change(json!({"sentry_client_secret": ""})).await.json(200);
    assert_eq!(
        server
            .post_signed(id, "event_alert", ledger::message(2).to_string().as_bytes())
            .await
            .0,
        401
    );
    assert_eq!(admin.api("DELETE", &path, Value::Null).await.status, 204);
    assert_eq!(
        admin
            .api("GET", &format!("/runs/{run}"), Value::Null)
            .await
            .json(404)["code"],
        "not_found"
    );
}

/// The only addresses named are this test's own fake's, which must never be called.
#[tokio::test(flavor = "multi_thread")]
async fn an_address_from_the_api_cannot_reach_this_machine() {
    let world = World::new();
    let server = world.serve(1).await;
    let inner = Fake::start(Slack::default()).await;
    let admin = world
        .user(&server, "admin@example.com", "--role admin")
        .await;
    let by_name = inner.origin.replace("127.0.0.1", "localhost");
    let settings = json!({
        "name": "ledger", "repo": github::REPOSITORY, "github_api": by_name, "github_token": github::TOKEN,
        "sentry_url": by_name, "sentry_org": ORGANIZATION, "sentry_auth_token": SENTRY_TOKEN,
        "sentry_client_secret": CLIENT_SECRET, "slack_webhook_url": format!("{by_name}{}", slack::PATH),
    });

    for field in ["github_api", "sentry_url", "clone_url", "slack_webhook_url"] {
        let mut by_number = settings.clone();
        by_number[field] = inner.origin.clone().into();
        admin
            .api("POST", "/installations", by_number)
            .await
            .assert(400, &format!("`{field}` is not allowed"));
    }
    let id = admin
        .api("POST", "/installations", settings)
        .await
        .json(201)["id"]
        .as_str()
        .unwrap()
        .to_owned();
    let run = world
        .ends_as(&server.deliver(&id, &ledger::message(1)).await, "failed")
        .await;
    let checks = admin
        .api("POST", &format!("/installations/{id}/checks"), Value::Null)
        .await;
    let backfill = admin
        .api("POST", &format!("/installations/{id}/backfills"), json!({}))
        .await;

    assert!(
        run["reason"]["next_step"]
            .as_str()
            .unwrap()
            .contains("CRASHCASE_ALLOWED_NETWORKS"),
        "{run:#}"
    );
    assert_eq!(
        checks
            .text
            .matches("`localhost` is a loopback, link-local or private address")
            .count(),
        4
    );
    backfill.assert(502, "CRASHCASE_ALLOWED_NETWORKS");
    assert_eq!(inner.count("/"), 0);
}
