//! What the server answers to Sentry, and what it stores.

use std::collections::HashSet;

use futures_util::future::join_all;
use serde_json::json;

use crate::support::{CLIENT_SECRET, Finished, Proxy, World, eventually, ledger, sign};

const BODY_LIMIT: usize = 5 * 1024 * 1024;

#[tokio::test(flavor = "multi_thread")]
async fn a_webhook_that_is_turned_away_stores_nothing() {
    let world = World::new();
    let server = world.serve(0).await;
    let installation = world.install_locally(&[]).await;
    let before = world.database().dump().await;
    let body = ledger::crash(1).to_string().into_bytes();

    let reformatted = sign(CLIENT_SECRET, format!("{:#}", ledger::crash(1)).as_bytes());
    for signature in [
        "",
        "not hex",
        &sign(CLIENT_SECRET, &body)[..32],
        &sign("another secret", &body),
        &reformatted,
    ] {
        assert_eq!(
            server
                .post(
                    &installation,
                    &[("Sentry-Hook-Signature", signature)],
                    &body
                )
                .await
                .0,
            401
        );
    }
    assert_eq!(server.post(&installation, &[], &body).await.0, 401);
    assert_eq!(server.post(&installation, &[], b"not JSON").await.0, 401);
    for unknown in [&uuid::Uuid::now_v7().to_string(), "ledger"] {
        assert_eq!(
            server.post_signed(unknown, "event_alert", &body).await.0,
            404
        );
    }
    for not_json in [&b""[..], b"payload=1", b"\xff\xfe", &body[..body.len() - 1]] {
        assert_eq!(
            server
                .post_signed(&installation, "event_alert", not_json)
                .await
                .0,
            400
        );
    }
    let padded = |length| [body.clone(), vec![b' '; length - body.len()]].concat();
    for length in [BODY_LIMIT + 1, 3 * BODY_LIMIT] {
        assert_eq!(
            server
                .post_signed(&installation, "event_alert", &padded(length))
                .await
                .0,
            413
        );
    }
    assert_eq!(world.database().dump().await, before);

    for (resource, other) in [
        (
            "issue",
            json!({"action": "created", "data": {"issue": {"id": "1"}}}),
        ),
        ("seer", json!([])),
    ] {
        let (status, answer) = server
            .post_signed(&installation, resource, other.to_string().as_bytes())
            .await;
        assert_eq!((status, &answer["code"]), (200, &json!("ignored")));
    }
    assert_eq!(world.database().count("runs").await, 0);
    // Under another resource, since an unoptimized build takes seconds to encrypt this much.
    assert_eq!(
        server
            .post_signed(&installation, "comment", &padded(BODY_LIMIT))
            .await
            .0,
        200
    );
    server.deliver(&installation, &ledger::crash(1)).await;
    let (_, metrics) = server.get("/metrics").await;
    for line in [
        "{outcome=\"bad_signature\"} 7\n",
        "{outcome=\"accepted\"} 1\n",
        "crashcase_jobs{state=\"due\"} 1\n",
    ] {
        assert!(metrics.contains(line), "{metrics}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn one_issue_makes_one_run_however_it_arrives() {
    let world = World::new();
    let servers = [world.serve(0).await, world.serve(0).await];
    let (installation, other) = (
        world.install_locally(&[]).await,
        world.install_locally(&[]).await,
    );

    let answers = join_all((0..40).map(async |index| {
        let alert = ledger::crash(7);
        let error = json!({"action": "created", "data": {"error": alert["data"]["event"]}});
        let (resource, webhook) = if index % 4 < 2 {
            ("event_alert", alert)
        } else {
            ("error", error)
        };
        servers[index % 2]
            .post_signed(&installation, resource, webhook.to_string().as_bytes())
            .await
    }))
    .await;

    assert!(answers.iter().all(|(status, _)| *status == 202));
    assert_eq!(
        answers
            .iter()
            .filter(|(_, answer)| answer["code"] == "accepted")
            .count(),
        1
    );
    assert_eq!(
        answers
            .iter()
            .map(|(_, answer)| &answer["run_id"])
            .collect::<HashSet<_>>()
            .len(),
        1
    );
    assert_eq!(world.database().count("jobs").await, 1);
    servers[0].deliver(&other, &ledger::crash(7)).await;
    servers[0].deliver(&installation, &ledger::crash(8)).await;
    assert_eq!(world.runs().await.len(), 3);
}

#[tokio::test(flavor = "multi_thread")]
async fn an_acknowledged_webhook_survives_a_killed_server() {
    let world = World::new();
    let mut server = world.serve(0).await;
    let installation = world.install_locally(&[]).await;

    let id = server.deliver(&installation, &ledger::crash(1)).await;
    server.kill();

    let [run] = &world.runs().await[..] else {
        panic!("expected one run")
    };
    let fields = [
        "id",
        "installation_id",
        "issue",
        "status",
        "reason",
        "pull_request_url",
    ]
    .map(|name| run.get(name));
    assert_eq!(
        json!(fields),
        json!([id, installation, "1", "queued", null, null])
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn while_postgres_is_down_a_webhook_gets_503() {
    let world = World::new();
    let _database_host = world.serve(0).await;
    let installation = world.install_locally(&[]).await;
    let proxy = Proxy::to(world.database()).await;
    let mut server = world
        .start_server(world.command(&["serve"]).env("DATABASE_URL", &proxy.url))
        .await;
    assert_eq!(server.get("/readyz").await.0, 200);

    proxy.cut();
    let body = ledger::message(1).to_string();
    assert_eq!(
        server
            .post_signed(&installation, "event_alert", body.as_bytes())
            .await
            .0,
        503
    );
    assert_eq!(
        (
            server.get("/healthz").await.0,
            server.get("/readyz").await.0
        ),
        (200, 503)
    );
    assert!(
        server
            .get("/metrics")
            .await
            .1
            .contains("crashcase_database_up 0\n")
    );
    let listing = Finished::of(world.command(&["runs"]).env("DATABASE_URL", &proxy.url)).await;
    listing.assert_failure(3, "could not connect to Postgres at 127.0.0.1");

    proxy.restore();
    eventually("the server is ready", async || {
        (server.get("/readyz").await.0 == 200).then_some(())
    })
    .await;
    world
        .ends_as(
            &server.deliver(&installation, &ledger::message(1)).await,
            "refused",
        )
        .await;
    assert_eq!(server.terminate().await, Some(0));
    assert!(!(server.log() + &listing.stderr).contains("unused-password"));
}
