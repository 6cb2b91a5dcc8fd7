use base64::Engine;
use base64::prelude::BASE64_STANDARD;

use crate::workspace::{Workspace, node_event};

fn with_evidence() -> Workspace {
    let workspace = Workspace::new();
    workspace.run(node_event().to_string());
    workspace.write("key.pem", workspace.crashcase("key public").stdout);
    workspace
}

#[test]
fn a_refusals_evidence_verifies_and_says_whether_its_key_was_trusted() {
    let workspace = with_evidence();

    let trusted = workspace.crashcase("verify out/evidence.json --key key.pem");
    let untrusted = workspace.crashcase("verify out/evidence.json");

    assert_eq!((trusted.code, untrusted.code), (0, 0));
    assert!(trusted.stdout.starts_with(
        "The evidence is whole, and was sealed by the trusted key.\n  status     refused\n"
    ));
    assert!(
        untrusted
            .stdout
            .starts_with("The evidence is whole, but no trusted key was given")
    );
}

#[test]
fn changed_or_cut_evidence_exits_with_1() {
    let workspace = with_evidence();
    let mut envelope = workspace.json("out/evidence.json");
    let statement = String::from_utf8(
        BASE64_STANDARD
            .decode(envelope["payload"].as_str().unwrap())
            .unwrap(),
    )
    .unwrap();
    envelope["payload"] = BASE64_STANDARD
        .encode(statement.replace("7701", "7702"))
        .into();
    let changed = envelope.to_string();

    for (content, flaw) in [
        (&*changed, "the signature does not match"),
        (&changed[..100], "not a DSSE envelope"),
    ] {
        workspace.write("changed.json", content);
        let outcome = workspace.crashcase("verify changed.json");
        assert_eq!((outcome.code, &*outcome.stdout), (1, ""));
        assert!(outcome.stderr.contains(flaw), "{}", outcome.stderr);
    }
}

#[test]
fn another_machines_key_exits_with_1() {
    let workspace = with_evidence();
    workspace.write("key.pem", Workspace::new().crashcase("key public").stdout);

    let outcome = workspace.crashcase("verify out/evidence.json --key key.pem");

    assert_eq!(outcome.code, 1);
    assert!(
        outcome.stderr.contains("not by the trusted key"),
        "{}",
        outcome.stderr
    );
}

#[test]
fn a_missing_file_or_a_file_that_is_no_public_key_exits_with_2() {
    let workspace = with_evidence();
    assert_eq!(workspace.crashcase("verify gone.json").code, 2);

    let outcome = workspace
        .crashcase("verify out/evidence.json --key home/.local/share/crashcase/master.key");

    assert_eq!(outcome.code, 2);
    assert!(
        outcome
            .stderr
            .contains("is not an Ed25519 public key in PEM"),
        "{}",
        outcome.stderr
    );
}

#[test]
fn racing_processes_make_one_key() {
    let workspace = Workspace::new();
    let keys: Vec<_> = std::thread::scope(|scope| {
        let processes: Vec<_> = (0..6)
            .map(|_| scope.spawn(|| workspace.crashcase("key public").stdout))
            .collect();
        processes
            .into_iter()
            .map(|process| process.join().unwrap())
            .collect()
    });

    assert!(keys[0].starts_with("-----BEGIN PUBLIC KEY-----\n"));
    assert!(keys.iter().all(|key| *key == keys[0]));
}

#[test]
fn evidence_from_before_a_new_key_still_verifies() {
    let workspace = with_evidence();
    std::fs::rename(workspace.path("out"), workspace.path("old")).unwrap();

    workspace.write("new.pem", workspace.crashcase("key renew").stdout);
    workspace.run(node_event().to_string());
    workspace.write("all.pem", workspace.crashcase("key public --all").stdout);

    let codes = |keys: &str| {
        ["old", "out"].map(|run| {
            workspace
                .crashcase(&format!("verify {run}/evidence.json {keys}"))
                .code
        })
    };
    assert_eq!(codes("--key all.pem"), [0, 0]);
    assert_eq!(codes("--key key.pem --key new.pem"), [0, 0]);
    assert_eq!(
        (codes("--key key.pem"), codes("--key new.pem")),
        ([0, 1], [1, 0])
    );
}
