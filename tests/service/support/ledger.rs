//! The service that crashes in these tests, and what Sentry sends about it.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::{Command, Output};

use serde_json::{Value, json};

use super::github::GitHub;
use super::{World, git};

pub const BILLS: &str = include_str!("../fixtures/ledger/ledger/bills.py");
const FILES: [(&str, &str); 3] = [
    (
        "ledger/__init__.py",
        include_str!("../fixtures/ledger/ledger/__init__.py"),
    ),
    ("ledger/bills.py", BILLS),
    (
        "requirements.txt",
        include_str!("../fixtures/ledger/requirements.txt"),
    ),
];

/// In the crash's locals, and never to be seen again.
pub const CUSTOMER_EMAIL: &str = "marisol.quintero@fernhill-mail.org";

pub fn create_repository(folder: &Path) {
    fs::create_dir_all(folder.join("ledger")).unwrap();
    for (path, content) in FILES {
        fs::write(folder.join(path), content).unwrap();
    }
    git(folder, &["init", "--quiet", "--initial-branch=trunk"]);
    git(folder, &["add", "."]);
    git(folder, &["commit", "--quiet", "--message=Split bills"]);
}

pub fn fixed_bills() -> String {
    BILLS.replace("len(guests)", "max(len(guests), 1)")
}

pub fn apply_fix(checkout: &Path) {
    fs::write(checkout.join("ledger/bills.py"), fixed_bills()).unwrap();
}

/// An `event_alert` for a crash that can be reproduced.
pub fn crash(issue: u32) -> Value {
    let lines: Vec<_> = BILLS.lines().collect();
    let frame = json!({
        "function": "split_bill",
        "module": "ledger.bills",
        "filename": "ledger/bills.py",
        "abs_path": "/srv/ledger/ledger/bills.py",
        "lineno": 2,
        "pre_context": lines[..1],
        "context_line": lines[1],
        "post_context": lines[2..],
        "in_app": true,
        "vars": {"total_cents": "4200", "guests": [], "receipt_to": format!("'{CUSTOMER_EMAIL}'")},
    });
    let mut webhook = message(issue);
    webhook["data"]["event"]["exception"] = json!({"values": [{
        "type": "ZeroDivisionError",
        "value": "integer division or modulo by zero",
        "mechanism": {"type": "excepthook", "handled": false},
        "stacktrace": {"frames": [frame]},
    }]});
    webhook
}

/// A crash in code that the repository lacks. It takes a place under the cap, and is refused without a container.
pub fn foreign_crash(issue: u32) -> Value {
    let mut webhook = crash(issue);
    let frame = frame_of(&mut webhook);
    (frame["filename"], frame["abs_path"]) = ("other/tool.py".into(), "/srv/other/tool.py".into());
    (frame["context_line"], frame["pre_context"]) = ("    1 // count".into(), json!([]));
    frame["post_context"] = json!([]);
    (frame["module"], frame["function"]) = ("other.tool".into(), "run".into());
    webhook
}

/// An `event_alert` with no stack trace, which is refused without a container.
pub fn message(issue: u32) -> Value {
    json!({
        "action": "triggered",
        "data": {"triggered_rule": "New crash", "event": {
            "event_id": uuid::Uuid::now_v7().simple().to_string(),
            "issue_id": issue.to_string(),
            "platform": "python",
            "timestamp": 1_780_000_000,
            "logentry": {"formatted": format!("could not bill {CUSTOMER_EMAIL}")},
        }},
    })
}

/// A folder with a package from the index in it, for `PYTHONPATH`.
pub fn installed(package: &str) -> PathBuf {
    let packages = Path::new(env!("CARGO_TARGET_TMPDIR")).join(format!("plain-{package}"));
    let lock = File::create(packages.with_extension("lock")).unwrap();
    lock.lock().unwrap();
    if !packages.join(package).exists() {
        let install = ["-m", "pip", "install", "--quiet", package, "--target"];
        assert!(
            Command::new("python3")
                .args(install)
                .arg(&packages)
                .status()
                .unwrap()
                .success()
        );
    }
    packages
}

/// Runs pytest as the team would, with nothing of crashcase's.
pub fn pytest(checkout: &Path) -> Output {
    let mut pytest = Command::new("python3");
    pytest
        .args(["-B", "-m", "pytest", "-q"])
        .env("PYTHONPATH", installed("pytest"))
        .env("PYTEST_DISABLE_PLUGIN_AUTOLOAD", "1");
    pytest.current_dir(checkout).output().unwrap()
}

/// Commits another `bills.py` to the world's repository and to GitHub's.
pub fn push_bills(world: &World, github: &GitHub, source: &str) {
    fs::write(world.repository.join("ledger/bills.py"), source).unwrap();
    git(
        &world.repository,
        &["commit", "--quiet", "--all", "--message=Change the bills"],
    );
    git(
        &world.repository,
        &["push", "--quiet", github.folder.to_str().unwrap(), "trunk"],
    );
}

/// Two events of a crash that only one value causes, which cannot be guessed. The first has no locals.
pub fn crash_with_and_without_values(world: &World, github: &GitHub) -> (Value, Value) {
    let (line, guarded) = (
        BILLS.lines().nth(1).unwrap(),
        "    share = total_cents // (total_cents * 7919 % 100003 - 58804)",
    );
    push_bills(world, github, &BILLS.replace(line, guarded));
    let [mut bare, whole] = [(); 2].map(|()| {
        let mut webhook = crash(1);
        frame_of(&mut webhook)["context_line"] = guarded.into();
        webhook
    });
    frame_of(&mut bare)["vars"] = Value::Null;
    (bare, whole)
}

pub fn frame_of(webhook: &mut Value) -> &mut Value {
    &mut webhook["data"]["event"]["exception"]["values"][0]["stacktrace"]["frames"][0]
}
