//! Replies, Redis, settings, files and errors that were only logged.

use super::story::{SERVICE, Story};

const CLIENTS: &str = r#"
import asyncio, json, logging, os, pathlib
import aiohttp, httpx, redis, requests

BASE = os.environ["CATALOG_URL"]
COVERS_DIR = pathlib.Path(os.environ.get("COVERS_DIR", "/var/covers"))
cache = redis.Redis(host="cache.invalid")

def author(isbn):
    record = requests.get(f"{BASE}/books/{isbn}").json()
    name = record["author"]["name"]
    return httpx.post(f"{BASE}/lookups", json={"name": name}).json()["id"]

def next_reader(isbn):
    queue = requests.get(f"{BASE}/holds/{isbn}").json()
    return queue["holds"][0]["card"]

def renew(isbn):
    response = httpx.post(f"{BASE}/renewals/{isbn}")
    response.raise_for_status()

async def copies(isbn):
    async with aiohttp.ClientSession() as session, session.get(f"{BASE}/copies/{isbn}") as response:
        body = await response.json()
    return body["copies"] + 1

def visits(reader):
    stored = cache.get(f"visits:{reader}")
    return int(stored or 0)

def cover_width(isbn):
    cover = json.loads((COVERS_DIR / f"{isbn}.json").read_text())
    return cover["width"]

def remind(days):
    try:
        return 30 / days
    except Exception:
        logging.getLogger("desk").exception("no reminder")
"#;

async fn crash(status: u16, body: &str, call: &str) -> Story {
    let trigger = format!(
        "os.environ['CATALOG_URL'] = serve({status}, {body:?})\nimport asyncio, fakeredis, pathlib, clients\n{call}"
    );
    Story::of(SERVICE, &[("clients.py", CLIENTS)], &trigger).await
}

#[tokio::test(flavor = "multi_thread")]
async fn a_recorded_reply_is_replayed_and_a_call_past_the_crash_is_answered_too() {
    let story = crash(
        200,
        r#"{"author": null, "pages": 880}"#,
        "clients.author('b7')",
    )
    .await;

    let test = story
        .goes_green(
            r#"record["author"]["name"]"#,
            r#"(record["author"] or {}).get("name")"#,
        )
        .await;

    assert!(
        test.test_source.contains("HTTPTransport") && !test.test_source.contains("pages"),
        "{}",
        test.test_source
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn the_client_itself_raises_for_a_recorded_status() {
    let story = crash(409, "{}", "clients.renew('b7')").await;

    let test = story
        .goes_green("response.raise_for_status()", "return response.is_success")
        .await;

    assert!(
        test.test_source.contains("409") && !test.test_source.contains("raise"),
        "{}",
        test.test_source
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn aiohttp_and_redis_answer_with_what_the_locals_kept() {
    let story = crash(
        200,
        r#"{"copies": "3"}"#,
        "asyncio.run(clients.copies('b7'))",
    )
    .await;
    story
        .goes_green(r#"body["copies"] +"#, r#"int(body["copies"]) +"#)
        .await;

    let story = crash(
        200,
        "",
        "clients.cache = fakeredis.FakeRedis()\nclients.cache.set('visits:4', '2.0')\nclients.visits(4)",
    )
    .await;
    story
        .goes_green("int(stored or 0)", "int(float(stored or 0))")
        .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_file_is_made_in_the_temporary_folder() {
    let call = "clients.COVERS_DIR = pathlib.Path('/tmp')\nopen('/tmp/b7.json', 'w').write('{\"height\": 40}')\nclients.cover_width('b7')";

    let test = crash(200, "", call)
        .await
        .goes_green(r#"cover["width"]"#, r#"cover.get("width")"#)
        .await;

    assert!(
        test.test_source.contains(r#"tmp_path / "b7.json""#),
        "{}",
        test.test_source
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn an_error_that_was_only_logged_fails_the_test() {
    let story = crash(200, "", "clients.remind(0)").await;

    let test = story.goes_green("30 / days", "30 / (days or 1)").await;

    assert!(
        story
            .pytest(&test)
            .await
            .stdout
            .contains("ZeroDivisionError")
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn the_machine_s_zone_is_set_where_the_code_reads_local_time() {
    let source =
        "from datetime import datetime\ndef shift(seconds):\n    local = datetime.fromtimestamp(seconds).astimezone()
    return ['night', 'day'][local.hour // 8]\n";
    let story = Story::plain(
        source,
        "import time\nos.environ['TZ'] = 'JST-9'\ntime.tzset()\nshift(36000)",
    )
    .await;

    let test = story.goes_green("// 8", "// 12").await;

    assert!(
        test.test_source.contains(r#"TZ="LOCAL-09:00""#),
        "{}",
        test.test_source
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_reply_s_empty_list_is_named_as_the_cause() {
    let story = crash(200, r#"{"holds": []}"#, "clients.next_reader('b7')").await;

    let test = story
        .goes_green(r#"queue["holds"][0]["card"]"#, "None")
        .await;

    assert!(
        test.cause
            .as_ref()
            .is_some_and(|cause| cause.contains("holds")),
        "{:?}",
        test.cause
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_reply_keeps_the_status_by_which_the_fix_tells_it_apart() {
    let story = crash(
        200,
        r#"{"holds": [], "queue_status": "closed"}"#,
        "clients.next_reader('b7')",
    )
    .await;

    story
        .goes_green(
            r#"return queue["holds"]"#,
            r#"return queue["queue_status"] or queue["holds"]"#,
        )
        .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_fixed_task_may_put_itself_off() {
    let source = "from celery import Celery\njobs = Celery(broker='memory://')\n@jobs.task(bind=True)
def share(self, readers):\n    if readers < 0:\n        raise self.retry(countdown=5)\n    return 30 / readers\n";
    let story = Story::of(
        SERVICE,
        &[("desk.py", source)],
        "import desk\ndesk.share.apply([0])",
    )
    .await;

    story.goes_green("readers < 0", "readers <= 0").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_reply_is_the_object_that_was_retrieved_and_not_the_event_that_named_it() {
    let source = r#"
import json, os, requests

class Loan:
    def __repr__(self):
        return f"<Loan at 0x1> JSON: {json.dumps(self.fields)}"

def retrieve(number):
    loan = Loan()
    loan.fields = requests.get(f"{os.environ['CATALOG_URL']}/{number}").json()
    return loan

def on_event(text):
    event = json.loads(text)
    loan = retrieve(event["loan"])
    return loan.fields["book"]
"#;
    let trigger = r#"os.environ['CATALOG_URL'] = serve(200, '{"object": "loan", "loan_type": "film"}')
import hooks
hooks.on_event('{"object": "event", "loan": 7}')"#;
    let story = Story::of(SERVICE, &[("hooks.py", source)], trigger).await;

    story
        .goes_green(r#"fields["book"]"#, r#"fields["loan_type"]"#)
        .await;
}
