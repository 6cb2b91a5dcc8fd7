//! The recorder's own tests under each major version of sentry-sdk, and one recording's way to a test.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, Output};
use std::sync::LazyLock;

const ROOT: &str = env!("CARGO_MANIFEST_DIR");

/// No repr shows its state, and no guess gives a sum of 4217.
const SERVICE: &str = "
class Ledger:
    def __init__(self):
        self.entries = {}

    def share(self):
        return 100 / (sum(self.entries.values()) - 4217)
";

const PRODUCTION: &str = "
import json, sys, sentry_sdk
from crashcase_recorder import CrashcaseIntegration
from ledger import Ledger

def keep(event, hint):
    del event['exception']['values'][0]['stacktrace']['frames'][0], event['modules']
    print(json.dumps(event, default=str))

integrations = [CrashcaseIntegration(public_key=key) for key in sys.argv[1:]]
sentry_sdk.init('http://key@127.0.0.1/1', before_send=keep, integrations=integrations, release='')
ledger = Ledger()
ledger.entries['Quillfeather'] = 4217
try:
    ledger.share()
except Exception:
    sentry_sdk.capture_exception()
";

fn succeed(command: &mut Command) -> String {
    let output = command.output().unwrap();
    assert!(output.status.success(), "{}", said(&output));
    String::from_utf8(output.stdout).unwrap()
}

fn said(output: &Output) -> String {
    String::from_utf8_lossy(&[&output.stdout[..], &output.stderr].concat()).into()
}

fn installed(name: &str, requirements: &[&str]) -> PathBuf {
    let folder = Path::new(ROOT).join("target/test-data").join(name);
    if !folder.exists() {
        let pip = ["-m", "pip", "install", "--quiet", "--target"];
        succeed(
            Command::new("python3")
                .args(pip)
                .arg(&folder)
                .args(requirements),
        );
    }
    folder
}

fn python(sdk: &str) -> Command {
    static LIBRARIES: LazyLock<PathBuf> = LazyLock::new(|| {
        installed(
            "recorder-libraries",
            &["-r", &format!("{ROOT}/recorder/tests/requirements.txt")],
        )
    });
    let sdk = installed(
        &format!("recorder-sdk-{sdk}"),
        &["--no-deps", &format!("sentry-sdk=={sdk}")],
    );
    let path = [Path::new(ROOT).join("recorder/src"), sdk, LIBRARIES.clone()];
    let mut python = Command::new("python3");
    python
        .args(["-B", "-S"])
        .env("PYTHONPATH", std::env::join_paths(path).unwrap());
    python
}

#[test]
fn its_own_tests_pass_under_each_sdk() {
    for sdk in ["1.45.1", "2.78.0", "3.1.0"] {
        let pytest = [
            "-m",
            "pytest",
            "-q",
            "-p",
            "no:cacheprovider",
            "recorder/tests",
        ];
        succeed(python(sdk).args(pytest).current_dir(ROOT));
    }
}

#[test]
fn a_refusal_names_the_recorder_and_a_recording_then_gives_a_neutral_test() {
    let scratch = tempfile::tempdir().unwrap();
    let (repo, out) = (scratch.path().join("repo"), scratch.path().join("out"));
    fs::create_dir(&repo).unwrap();
    fs::write(repo.join("ledger.py"), SERVICE).unwrap();
    for arguments in [
        "init",
        "add .",
        "-c user.name=Test -c user.email=test@example.com commit --message=Start",
    ] {
        succeed(
            Command::new("git")
                .current_dir(&repo)
                .args(arguments.split(' ')),
        );
    }
    let crashcase = |arguments: &str| {
        let mut command = Command::new(env!("CARGO_BIN_EXE_crashcase"));
        command
            .args(arguments.split(' '))
            .current_dir(scratch.path());
        command
            .env("CRASHCASE_DATA_DIR", format!("{ROOT}/target/test-data"))
            .env("CRASHCASE_BASE_IMAGE", "local");
        command
    };
    let run = |keys: &[&str]| {
        let event = succeed(
            python("2.34.0")
                .args(["-c", PRODUCTION])
                .args(keys)
                .current_dir(&repo),
        );
        fs::write(scratch.path().join("event.json"), event).unwrap();
        crashcase("run event.json --repo repo --out out")
            .output()
            .unwrap()
    };

    let refused = run(&[]);
    assert_eq!(refused.status.code(), Some(1), "{}", said(&refused));
    assert!(said(&refused).contains("CrashcaseIntegration(public_key="));

    let reproduced = run(&[&succeed(&mut crashcase("key recorder"))]);
    assert!(reproduced.status.success(), "{}", said(&reproduced));
    let test = fs::read_to_string(out.join("test.patch")).unwrap();
    assert!(
        test.contains("ledger.entries = ") && test.contains("4217"),
        "{test}"
    );
    assert!(!test.contains("Quillfeather"), "{test}");
}
