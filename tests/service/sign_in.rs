//! Invitations, passwords, sessions, tokens and single sign-on.

use std::collections::HashMap;

use axum::response::Response;
use base64::prelude::*;
use jsonwebtoken::{Algorithm, EncodingKey, Header};
use serde_json::{Value, json};
use sha2::{Digest, Sha256};

use crate::support::fake::{Request, Service, reply};
use crate::support::keys::RSA;
use crate::support::{Fake, PASSWORD, Visitor, World};

const EMAIL: &str = "admin@example.com";

#[tokio::test(flavor = "multi_thread")]
async fn a_link_works_once_and_a_password_cannot_be_guessed_at_speed() {
    let world = World::new();
    let mut serve = world.command(&["serve"]);
    let server = world
        .start_server(
            serve
                .env("CRASHCASE_WORKERS", "0")
                .env("CRASHCASE_PUBLIC_URL", "https://crashcase.test"),
        )
        .await;
    let (first, second) = (Visitor::at(&server), Visitor::at(&server));
    first
        .get("/sign-in")
        .await
        .assert(200, "crashcase user add");
    let link = world.invite("Admin@Example.com", "--role admin").await;

    first.get(&link).await.assert(200, EMAIL);
    first
        .post(&link, &[("password", "short")])
        .await
        .assert(400, "12 to 256 characters");
    let joined = first.post(&link, &[("password", PASSWORD)]).await;
    let cookie = joined.headers["set-cookie"].to_str().unwrap();
    assert!(
        ["HttpOnly", "Secure", "SameSite=Lax"]
            .iter()
            .all(|flag| cookie.contains(flag)),
        "{cookie}"
    );
    second
        .post(&link, &[("password", "another-long-password")])
        .await
        .assert(404, "has been used");

    let sign_in = async |password| {
        second
            .post("/sign-in", &[("email", EMAIL), ("password", password)])
            .await
    };
    assert_eq!(sign_in(PASSWORD).await.location(), "/");
    let session = second.cookies.lock().unwrap().clone();
    let forged = second
        .request("POST", "/sign-out")
        .header("sec-fetch-site", "cross-site");
    assert_eq!(
        (
            second.send(forged).await.status,
            second.get("/users").await.status
        ),
        (403, 200)
    );
    assert_eq!(second.api("GET", "/runs", Value::Null).await.status, 401);
    second.post("/sign-out", &[]).await;
    *second.cookies.lock().unwrap() = session;
    assert_eq!(second.get("/users").await.location(), "/sign-in");

    let mut guesses = 0;
    while sign_in("a-wrong-password").await.status == 403 {
        guesses += 1;
        assert!(guesses < 10);
    }
    assert!(guesses >= 4);

    let made = first.post("/tokens", &[("name", "script")]).await.text;
    let script = Visitor {
        token: made[made.find("crashcase_").unwrap()..][..74].to_owned(),
        ..Visitor::at(&server)
    };
    assert_eq!(
        script.api("GET", "/runs", Value::Null).await.json(200),
        json!([])
    );
    let kept = world.database().dump().await + &server.log() + &first.get("/tokens").await.text;
    assert!(kept.contains("$argon2id$"));
    let session = first.cookies.lock().unwrap()["crashcase_session"].clone();
    assert!(
        ![PASSWORD, &script.token, &session, &link[6..]]
            .iter()
            .any(|secret| kept.contains(secret))
    );

    second
        .post(
            &world.invite(EMAIL, "--role admin").await,
            &[("password", "a-renewed-password")],
        )
        .await;
    assert_eq!(first.get("/users").await.location(), "/sign-in");
    world
        .database()
        .execute("UPDATE credentials SET expires_at = now() WHERE kind = 'session'")
        .await;
    assert_eq!(second.get("/users").await.location(), "/sign-in");
    world.run(&["user", "remove", EMAIL]).await.success();
    assert_eq!(script.api("GET", "/runs", Value::Null).await.status, 401);
}

/// An OpenID provider whose next ID token has these claims.
#[derive(Default)]
struct Provider {
    claims: Value,
    challenge: String,
    is_forged: bool,
}

impl Service for Provider {
    fn answer(&mut self, request: &Request) -> Response {
        let (origin, key) = (
            &request.origin,
            EncodingKey::from_rsa_pem(RSA.private.as_bytes()).unwrap(),
        );
        let form: HashMap<_, _> = url::form_urlencoded::parse(&request.body)
            .into_owned()
            .collect();
        let is_client = request.headers.get("authorization").is_some_and(|given| {
            *given == format!("Basic {}", BASE64_STANDARD.encode("crashcase:oidc-secret"))
        });
        let proof = form
            .get("code_verifier")
            .map(|verifier| BASE64_URL_SAFE_NO_PAD.encode(Sha256::digest(verifier)));
        let body = match request.operation.as_str() {
            "GET /.well-known/openid-configuration" => json!({
                "issuer": origin,
                "authorization_endpoint": format!("{origin}/authorize"),
                "token_endpoint": format!("{origin}/token"),
                "jwks_uri": format!("{origin}/keys"),
                "response_types_supported": ["code"],
                "subject_types_supported": ["public"],
                "id_token_signing_alg_values_supported": ["RS256"],
            }),
            "GET /keys" => {
                json!({"keys": [jsonwebtoken::jwk::Jwk::from_encoding_key(&key, Algorithm::RS256).unwrap()]})
            }
            "POST /token" if is_client && proof.as_ref() == Some(&self.challenge) => {
                let sign = |claims: &Value| {
                    jsonwebtoken::encode(&Header::new(Algorithm::RS256), claims, &key).unwrap()
                };
                let (token, other) = (sign(&self.claims), sign(&json!({})));
                let signature = if self.is_forged { &other } else { &token }
                    .rsplit_once('.')
                    .unwrap()
                    .1;
                let id_token = format!("{}.{signature}", token.rsplit_once('.').unwrap().0);
                json!({"access_token": "unused", "token_type": "Bearer", "id_token": id_token})
            }
            _ => return reply(400, json!({"error": "invalid_grant"})),
        };
        reply(200, body)
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn single_sign_on_admits_only_a_known_user_with_a_valid_token() {
    let (world, provider) = (World::new(), Fake::start(Provider::default()).await);
    let mut serve = world.command(&["serve"]);
    serve
        .env("CRASHCASE_WORKERS", "0")
        .env("CRASHCASE_OIDC_ISSUER", &provider.origin);
    serve
        .env("CRASHCASE_OIDC_CLIENT_ID", "crashcase")
        .env("CRASHCASE_OIDC_CLIENT_SECRET", "oidc-secret");
    let server = world.start_server(&mut serve).await;
    world.invite(EMAIL, "--role admin").await;
    let admits = async |changes: Value| {
        let visitor = Visitor::at(&server);
        let sent_to: url::Url = visitor
            .get("/sign-in/oidc")
            .await
            .location()
            .parse()
            .unwrap();
        let asked: HashMap<_, _> = sent_to.query_pairs().into_owned().collect();
        let now = chrono::Utc::now().timestamp();
        let mut claims = json!({
            "iss": provider.origin, "aud": "crashcase", "sub": "1", "iat": now, "exp": now + 3600,
            "nonce": asked["nonce"], "email": EMAIL, "email_verified": true,
        });
        claims
            .as_object_mut()
            .unwrap()
            .extend(changes.as_object().unwrap().clone());
        *provider.state() = Provider {
            claims,
            challenge: asked["code_challenge"].clone(),
            is_forged: changes["forged"] == true,
        };
        let state = changes["state"].as_str().unwrap_or(&asked["state"]);
        visitor
            .get(&format!("/sign-in/oidc/callback?code=1&state={state}"))
            .await;
        visitor.get("/users").await.status == 200
    };

    let flaws = json!({
        "email_verified": false, "email": "other@example.com", "nonce": "replayed", "aud": "another-client",
        "iss": "https://issuer.test", "exp": 1, "state": "planted", "forged": true,
    });
    for (name, value) in flaws.as_object().unwrap() {
        assert!(!admits(json!({name: value})).await, "{name}");
    }
    assert!(admits(json!({})).await, "{}", server.log());
    assert!(
        !admits(json!({"sub": "2"})).await,
        "the address has passed to someone else"
    );
    assert!(admits(json!({"email": "renamed@example.com"})).await);
}
