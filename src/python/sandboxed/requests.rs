//! What a request needs and the event does not hold: a client, a token and a cookie.

use super::story::{SERVICE, Story};

const DESK: &str = r#"
import os

import jwt
from fastapi import Depends, FastAPI, Header, Request

app = FastAPI()
SECRET = os.environ.get("SECRET", "for tests")
DAYS = {"adult": 21}

def library():
    raise ConnectionError("only a deployment has one")

@app.get("/me")
def me(authorization: str = Header()):
    claims = jwt.decode(authorization.split()[1], SECRET, algorithms=["HS256"])
    return claims["branch"]

@app.get("/days")
def days(request: Request):
    return DAYS[request.cookies.get("card", "adult")]

@app.get("/pace")
def pace(days: int, books=Depends(library)):
    return len(books) / days
"#;

const TESTS: &str = r#"
from fastapi.testclient import TestClient

from desk import app, library

app.dependency_overrides[library] = lambda: ["Emma"]
client = TestClient(app)


def test_pace():
    assert client.get("/pace", params={"days": 1}).json() == 1
"#;

async fn crash(request: &str) -> Story {
    let trigger = format!(
        "os.environ['SECRET'] = 'oak'\nimport jwt\nfrom test_desk import client\nclient.get({request})"
    );
    Story::of(
        SERVICE,
        &[("desk.py", DESK), ("test_desk.py", TESTS)],
        &trigger,
    )
    .await
}

#[tokio::test(flavor = "multi_thread")]
async fn the_client_of_a_test_s_module_is_borrowed() {
    let story = crash("'/pace?days=0'").await;

    story
        .goes_green_by("/ days", "/ (days or 1)", r#"lambda: ["Emma"]"#)
        .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_scrubbed_token_is_issued_anew_with_the_application_s_key() {
    let token = "jwt.encode({'sub': 'ada', 'exp': 4e9}, 'oak')";
    let story = crash(&format!(
        "'/me', headers={{'Authorization': 'Bearer ' + {token}}}"
    ))
    .await;

    story
        .goes_green_by(r#"["branch"]"#, r#".get("branch")"#, "SECRET, algorithm=")
        .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_cookie_gets_the_value_that_the_message_quotes() {
    let story = crash("'/days', headers={'Cookie': 'card=child'}").await;

    story
        .goes_green_by(
            r#"DAYS[request.cookies.get("card", "adult")]"#,
            "14",
            "cookies.update",
        )
        .await;
}
