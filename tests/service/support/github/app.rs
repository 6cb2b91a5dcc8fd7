//! The fake's one GitHub App, which is installed on its one repository.

use jsonwebtoken::{Algorithm, DecodingKey, Validation};
use serde_json::{Value, json};

use super::REPOSITORY;
use super::api::Answer;
use crate::support::keys::RSA;

pub const APP_ID: &str = "4242";
pub const APP_TOKEN: &str = "ghs_4242_token.of-the_tests";

/// Absent for a path that is not the App's own.
pub fn answer(operation: &str, authorization: &str, request: &Value) -> Option<Answer> {
    let is_minting = operation == "POST /api/v3/app/installations/77/access_tokens";
    if !is_minting && !operation.ends_with("/installation") {
        return None;
    }
    let key = DecodingKey::from_rsa_pem(RSA.public.as_bytes()).unwrap();
    let jwt = authorization.trim_start_matches("Bearer ");
    let claims = jsonwebtoken::decode::<Value>(jwt, &key, &Validation::new(Algorithm::RS256))
        .map(|token| token.claims);
    let is_ours = |claims: Value| {
        claims["iss"].to_string().trim_matches('"') == APP_ID
            && claims["exp"].as_i64() < Some(chrono::Utc::now().timestamp() + 600)
    };
    // It may not set commit statuses. The tests that use it name a team, for which it must ask to see the members.
    let permissions = json!({"contents": "write", "pull_requests": "write", "members": "read"});
    let narrowed = json!({"repositories": ["ledger"], "permissions": permissions});
    Some(match (claims.is_ok_and(is_ours), is_minting) {
        (false, _) => Answer::error(401, "A JSON web token could not be decoded"),
        (_, false) if operation == format!("GET /api/v3/repos/{REPOSITORY}/installation") => {
            Answer::new(200, json!({"id": 77}))
        }
        (_, false) => Answer::error(404, "Not Found"),
        (_, true) if *request == narrowed => Answer::new(
            201,
            json!({"token": APP_TOKEN, "expires_at": "2099-01-01T00:00:00Z"}),
        ),
        (_, true) => Answer::error(
            422,
            "The permissions requested are not granted to this installation.",
        ),
    })
}
