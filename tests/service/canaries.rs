//! A marker in every place of an event, in forms that no pattern knows. None may reach any sink.

use std::fs;
use std::path::Path;

use base64::prelude::*;
use regex::{Captures, Regex};
use serde_json::{Value, json};
use sha2::{Digest, Sha256};

use crate::compliance::connect;
use crate::support::{Finished, Team, World, git, ledger};

const DESK: &str = r#"from flask import Flask, request

app = Flask(__name__)
ROOMS = {"attic": 1}


@app.post("/guests/<guest>/stays")
def book(guest):
    stay = request.get_json()
    said = [guest, request.args["note"], request.headers["X-Desk"], stay["party"]]
    return {"said": said, "room": ROOMS[stay["room"]]}


def import_row(row, extras):
    name, born, fee = row.split(";")
    return name, born, [key.title() for key in extras], float(fee)


def audit(guest, visits):
    if visits * 7919 % 100003 == 58804:
        raise LookupError(f"no file on {guest}")
    return int(guest.upper())
"#;

/// Makes markers from a seed, and remembers them.
struct Canaries {
    seed: u32,
    planted: Vec<String>,
}

impl Canaries {
    fn spelled(&mut self, alphabet: &str, length: usize) -> String {
        let letters: Vec<char> = alphabet.chars().collect();
        let random = Sha256::digest(format!("{} {}", self.seed, self.planted.len()));
        let pick = |byte: &u8| letters[usize::from(*byte) % letters.len()];
        let marker: String = random.iter().take(length).map(pick).collect();
        self.planted.push(marker.to_lowercase());
        marker
    }

    fn word(&mut self) -> String {
        self.spelled("bcdfghjklmnpqrstvwxz", 9)
    }

    fn number(&mut self) -> String {
        self.spelled("123456789", 11)
    }

    /// Each call takes another form.
    fn text(&mut self) -> String {
        match (self.seed as usize + self.planted.len()) % 6 {
            0 => self.word(),
            1 => format!("Q{} Z{}", self.word(), self.word()),
            2 => self.spelled("бвгджзклмнпрстфхцчш", 7),
            3 => format!("see {} at the door, {}", self.word(), self.number()),
            4 => self.spelled("GHJKLMNPQRstvwxyz23456789", 14),
            _ => format!("{}.{}-7", self.word(), self.word()),
        }
    }

    /// An `event_alert` for a crash at the line of `DESK` that holds `code`.
    fn webhook(
        &mut self,
        issue: u32,
        (function, code): (&str, &str),
        raised: (&str, String),
        mut locals: Value,
    ) -> Value {
        let (index, line) = DESK
            .lines()
            .enumerate()
            .find(|(_, line)| line.contains(code))
            .unwrap();
        locals["said"] = json!([
            format!("'{}'", self.text()),
            format!("<Guest: {}>", self.text()),
            self.number()
        ]);
        let frame = json!({
            "function": function, "module": "ledger.desk", "abs_path": format!("/home/{}/ledger/desk.py", self.word()),
            "lineno": index + 1, "context_line": line, "in_app": true, "vars": locals,
        });
        let library = json!({
            "function": "run", "abs_path": "/venv/lib/python3.11/site-packages/runner.py", "lineno": 1,
            "vars": {"job": format!("'{}'", self.text())},
        });
        let mut webhook = ledger::message(issue);
        let event = &mut webhook["data"]["event"];
        event["exception"] = json!({"values": [
            {"type": "OSError", "value": format!("no answer for {}", self.text())},
            {"type": raised.0, "value": raised.1, "stacktrace": {"frames": [library, frame]}},
        ]});
        event["logentry"] =
            json!({"message": format!("lost {}: %s", self.text()), "params": [self.text()]});
        event["breadcrumbs"] = json!([
            {"category": self.word(), "message": self.text(), "data": {self.word(): self.text()}},
            {"category": "query", "message": format!("SELECT '{}'", self.text()), "data": {"db.params": [self.text()]}},
            {"category": "httplib", "data": {"url": format!("https://{}.test/{}", self.word(), self.word())}},
        ]);
        event["tags"] = json!([[self.word(), self.text()]]);
        event["user"] = json!({"id": self.number(), "username": self.word(), "name": self.text()});
        event["extra"] = json!({self.word(): self.text()});
        event["server_name"] = self.word().into();
        webhook
    }

    fn request(&mut self, issue: u32) -> Value {
        let (guest, room) = (self.word(), self.text());
        let party =
            json!({self.text(): self.text(), "size": self.number().parse::<u64>().unwrap()});
        let locals = json!({"guest": format!("'{guest}'")});
        let mut webhook = self.webhook(
            issue,
            ("book", "ROOMS[stay"),
            ("KeyError", format!("'{room}'")),
            locals,
        );
        let event = &mut webhook["data"]["event"];
        event["transaction"] = format!("/guests/{guest}/stays").into();
        event["request"] = json!({
            "method": "POST",
            "url": format!("https://{}.test/guests/{guest}/stays", self.word()),
            "query_string": [["note", self.text()], [self.word(), self.text()]],
            "headers": [["Content-Type", "application/json"], ["X-Desk", self.word()], [self.word(), self.word()]],
            "cookies": [[self.word(), self.word()]],
            "data": {"room": room, "party": party},
        });
        webhook
    }

    fn task(&mut self, issue: u32) -> Value {
        let fee = format!("{},{}", self.number(), self.word());
        let (row, key) = (
            format!("{};{};{fee}", self.text(), self.text()),
            self.text(),
        );
        let locals =
            json!({"row": format!("'{row}'"), "extras": {&key: format!("b'{}'", self.word())}});
        let message = format!("could not convert string to float: '{fee}'");
        let mut webhook = self.webhook(
            issue,
            ("import_row", "float(fee)"),
            ("ValueError", message),
            locals,
        );
        webhook["data"]["event"]["extra"]["celery-job"] = json!({"task_name": "ledger.desk.import_row", "args": [row], "kwargs": {"extras": {key: self.text()}}});
        webhook
    }

    /// Its closest draft fails with a message that quotes the guest.
    fn refused(&mut self, issue: u32) -> Value {
        let guest = self.text();
        let locals = json!({"guest": format!("'{guest}'"), "visits": self.number()});
        self.webhook(
            issue,
            ("audit", "raise LookupError"),
            ("LookupError", format!("no file on {guest}")),
            locals,
        )
    }

    fn assert_absent(&self, sink: &str, text: &str) {
        let views = views(text, 3).join("\n").to_lowercase();
        for marker in &self.planted {
            if let Some(at) = views.find(marker) {
                let around = &views[views.floor_char_boundary(at.saturating_sub(200))..at];
                panic!("seed {}: {sink} holds {marker}, after: {around}", self.seed);
            }
        }
    }
}

/// The text, and what it spells through escapes, percent signs, hex and base64.
fn views(text: &str, depth: usize) -> Vec<String> {
    let escape = Regex::new(r"\\+u([[:xdigit:]]{4})").unwrap();
    let unescaped = escape.replace_all(text, |found: &Captures| {
        String::from_iter(char::from_u32(u32::from_str_radix(&found[1], 16).unwrap()))
    });
    let unquoted =
        url::form_urlencoded::parse(text.as_bytes()).flat_map(|(name, value)| [name, value]);
    let mut found = vec![unescaped.into_owned(), unquoted.collect()];
    let mut decoded = String::new();
    for run in text
        .split(|it: char| !it.is_ascii_alphanumeric() && !"+/".contains(it))
        .filter(|run| run.len() >= 12)
    {
        let as_base64 = BASE64_STANDARD_NO_PAD.decode(run).ok();
        let as_hex = hex::decode(run.trim_start_matches('x')).ok();
        for bytes in as_base64.into_iter().chain(as_hex) {
            decoded += &(String::from_utf8_lossy(&bytes) + "\n");
        }
    }
    if depth > 0 && !decoded.is_empty() {
        found.extend(views(&decoded, depth - 1));
    }
    found
}

fn files_under(folder: &Path) -> String {
    let read = |entry: std::io::Result<fs::DirEntry>| match entry.unwrap().path() {
        path if path.is_dir() => files_under(&path),
        path => format!(
            "{}\n{}\n",
            path.display(),
            String::from_utf8_lossy(&fs::read(&path).unwrap())
        ),
    };
    fs::read_dir(folder).unwrap().map(read).collect()
}

fn add_desk(world: &World) {
    fs::write(world.repository.join("ledger/desk.py"), DESK).unwrap();
    fs::write(
        world.repository.join("requirements.txt"),
        "flask==3.1.2\npytest\n",
    )
    .unwrap();
    git(&world.repository, &["add", "."]);
    git(
        &world.repository,
        &["commit", "--quiet", "--message=Add the desk"],
    );
}

/// `CANARY_SEED` tries another.
fn canaries() -> Canaries {
    let seed = std::env::var("CANARY_SEED").map_or(1, |seed| seed.parse().unwrap());
    Canaries {
        seed,
        planted: Vec::new(),
    }
}

#[test]
fn the_search_for_markers_sees_through_encodings() {
    let hidden = BASE64_STANDARD.encode(r"some \u0436\u0436 and %D0%B1%D0%B1");
    let views = views(&format!("\\x{}", hex::encode(hidden)), 3).concat();
    assert!(views.contains("жж") && views.contains("бб"));
}

#[tokio::test(flavor = "multi_thread")]
async fn no_marker_leaves_the_service() {
    let (team, mut canaries) = (Team::new("").await, canaries());
    let Team {
        world,
        github,
        server,
        installation,
        ..
    } = &team;
    add_desk(world);
    git(
        &world.repository,
        &["push", "--quiet", github.folder.to_str().unwrap(), "trunk"],
    );
    let (drata, vanta) = connect(&team).await;
    let worker = world.spawn(world.command(&["worker"]).env("CRASHCASE_LOG", "trace"));

    let webhooks = [canaries.request(1), canaries.task(2), canaries.refused(3)];
    for (webhook, status) in webhooks.iter().zip(["reproduced", "reproduced", "refused"]) {
        let run = server.deliver(installation, webhook).await;
        world.ends_as(&run, status).await;
        let files = world.export(&run).await;
        canaries.assert_absent("a run's files", &files_under(&files));
        fs::write(world.path("event.json"), webhook.to_string()).unwrap();
        let evidence = files.join("evidence.json");
        world
            .run(&[
                "verify",
                evidence.to_str().unwrap(),
                "--event",
                "event.json",
            ])
            .await
            .success();
    }
    team.settle().await;

    let exchanges = Value::from_iter(
        github
            .exchanges()
            .iter()
            .map(|it| json!([it.operation, it.request])),
    );
    let uploads = [&drata.state().items, &vanta.state().uploads]
        .map(|forms| Value::from_iter(forms.iter().map(|it| json!(it.0))));
    assert_eq!(
        (
            github.pull_requests().len(),
            uploads[0].as_array().unwrap().len()
        ),
        (2, 3)
    );
    let comments = json!(team.sentry.state().comments).to_string();
    let messages = json!(team.slack.state().messages).to_string();
    for (sink, text) in [
        ("GitHub", exchanges.to_string()),
        ("Drata or Vanta", json!(uploads).to_string()),
        ("Sentry", comments),
        ("Slack", messages),
        ("the logs", worker.log() + &server.log()),
        ("the metrics", server.get("/metrics").await.1),
        ("the list of runs", json!(world.runs().await).to_string()),
        ("the database", world.database().dump().await),
    ] {
        canaries.assert_absent(sink, &text);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn no_marker_leaves_a_command_and_only_the_event_itself_is_linked() {
    let (world, mut canaries) = (World::new(), canaries());
    canaries.seed += 1;
    add_desk(&world);

    for (name, webhook, code) in [
        ("request", canaries.request(1), 0),
        ("refused", canaries.refused(2), 1),
    ] {
        let event = format!("{name}.json");
        fs::write(world.path(&event), webhook.to_string()).unwrap();
        let Finished {
            code: exit,
            stdout,
            stderr,
        } = world
            .run(&["run", &event, "--repo=ledger", "--out", name, "--bundle"])
            .await;
        assert_eq!(exit, Some(code), "{stdout}{stderr}");
        canaries.assert_absent("the terminal", &(stdout + &stderr));
        canaries.assert_absent("the output folder", &files_under(&world.path(name)));
    }

    let description = fs::read_to_string(world.path("request/pull_request.md")).unwrap();
    assert!(
        description.contains("`POST /guests/{value}/stays`"),
        "{description}"
    );
    let replay = [
        "replay",
        "request/evidence.json",
        "--repo=ledger",
        "--event=request.json",
    ];
    let said = world.run(&replay).await.success();
    assert!(
        said.contains("has the sealed SHA-256") && said.contains("from the event"),
        "{said}"
    );
    let other = world
        .run(&["verify", "request/evidence.json", "--event=refused.json"])
        .await;
    other.assert_failure(1, "was not sealed from");
}
