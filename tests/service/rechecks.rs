//! What a stranger can do with the evidence and a clone: verify it, replay it, and try it on other commits.

use std::fs;

use base64::prelude::*;
use ed25519_dalek::pkcs8::EncodePublicKey;
use ed25519_dalek::pkcs8::spki::der::pem::LineEnding;
use ed25519_dalek::{Signer, SigningKey};
use serde_json::{Value, json};
use sha2::{Digest, Sha256};

use crate::support::ledger::{self, BILLS};
use crate::support::{Finished, World, git, independent};

const NEARBY: &str = "from ledger.bills import split_bill\n\n\n\
    def test_two_guests():\n    assert split_bill(10, ['a', 'b'], '') == {'a': 5, 'b': 5}\n\n\n\
    def test_that_never_passed():\n    assert False\n\n\n\
    def test_without_its_fixture(absent):\n    pass\n\n\n\
    def test_that_skips():\n    __import__('pytest').skip('not here')\n\n\n\
    def test_that_skips_too():\n    test_that_skips()\n";

/// Commits the files, and gives the commit's id.
fn commit(world: &World, files: &[(&str, &str)]) -> String {
    for (path, content) in files {
        fs::create_dir_all(world.repository.join(path).parent().unwrap()).unwrap();
        fs::write(world.repository.join(path), content).unwrap();
    }
    git(&world.repository, &["add", "."]);
    git(
        &world.repository,
        &["commit", "--quiet", "--allow-empty", "--message=Change"],
    );
    git(&world.repository, &["rev-parse", "HEAD"])
}

fn commit_bills(world: &World, source: &str) -> String {
    commit(world, &[("ledger/bills.py", source)])
}

async fn reproduce(world: &World) {
    fs::write(world.path("event.json"), ledger::crash(1).to_string()).unwrap();
    let mut run = world.command(&["run", "event.json", "--repo", "ledger", "--out", "out"]);
    Finished::of(run.env("CRASHCASE_NARRATIVE", "Under policy IR-4."))
        .await
        .success();
    fs::write(
        world.path("key.pem"),
        world.run(&["key", "public"]).await.success(),
    )
    .unwrap();
}

async fn recheck(world: &World, command: &str) -> Finished {
    let line = format!("{command} out/evidence.json --repo ledger --key key.pem");
    world.run(&Vec::from_iter(line.split(' '))).await
}

/// As if another release had written the test, with one more line.
fn reseal_with_other_bytes(world: &World) {
    let mut envelope: Value = fs::read_to_string(world.path("out/evidence.json"))
        .unwrap()
        .parse()
        .unwrap();
    let mut statement: Value = serde_json::from_slice(
        &BASE64_STANDARD
            .decode(envelope["payload"].as_str().unwrap())
            .unwrap(),
    )
    .unwrap();
    let (key, sha256) = (SigningKey::from_bytes(&[3; 32]), |bytes: &[u8]| {
        hex::encode(Sha256::digest(bytes))
    });
    let pem = key
        .verifying_key()
        .to_public_key_pem(LineEnding::LF)
        .unwrap();
    let text = format!(
        "# Written otherwise.\n{}",
        statement["predicate"]["test"]["text"].as_str().unwrap()
    );
    statement["subject"][0]["digest"]["sha256"] = sha256(text.as_bytes()).into();
    statement["predicate"]["test"]["sha256"] = sha256(text.as_bytes()).into();
    statement["predicate"]["test"]["text"] = text.into();
    statement["predicate"]["producer"]["public_key"] = pem.clone().into();
    let payload = statement.to_string();
    let signature = key.sign(
        format!(
            "DSSEv1 28 application/vnd.in-toto+json {} {payload}",
            payload.len()
        )
        .as_bytes(),
    );
    let keyid = sha256(key.verifying_key().to_public_key_der().unwrap().as_bytes());
    envelope["payload"] = BASE64_STANDARD.encode(payload).into();
    envelope["signatures"] =
        json!([{"keyid": keyid, "sig": BASE64_STANDARD.encode(signature.to_bytes())}]);
    fs::write(world.path("out/evidence.json"), envelope.to_string()).unwrap();
    fs::write(world.path("key.pem"), pem).unwrap();
}

#[track_caller]
fn assert_says(finished: &Finished, code: i32, text: &str) {
    assert!(
        finished.code == Some(code) && finished.stdout.contains(text),
        "expected `{text}`: {finished:#?}"
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn check_tells_each_kind_of_change_from_a_fix() {
    let world = World::new();
    commit(&world, &[("tests/test_bills.py", NEARBY)]);
    reproduce(&world).await;
    let verdict: Value =
        serde_json::from_slice(&fs::read(world.path("out/verdict.json")).unwrap()).unwrap();
    let path = verdict["test"]["path"].as_str().unwrap();

    commit(&world, &[(path, "def test_nothing():\n    pass\n")]);
    let tampered = recheck(&world, "check --seal fix.json").await;
    assert_says(
        &tampered,
        1,
        "the test was changed.\nThe sealed test still meets the crash",
    );
    assert!(tampered.stdout.contains("+def test_nothing") && !world.path("fix.json").exists());
    git(&world.repository, &["reset", "--quiet", "--hard", "HEAD^"]);

    commit_bills(&world, &BILLS.replace("len(guests)", "len(guest)"));
    let broken = recheck(&world, "check").await;
    assert_says(
        &broken,
        1,
        "broken in another way.\nThe sealed test fails in another way: `ledger/bills.py:2: NameError",
    );
    assert_says(
        &broken,
        1,
        "1 that passed before fail now.\n    tests/test_bills.py::test_two_guests\n",
    );
    assert_says(
        &broken,
        1,
        "Another 4 say nothing about it: 1 failing before the change as well, 1 with an error in their set-up or \
         import, 2 skipped. The commonest cause, in 2 of them, is `Skipped: not here`.",
    );

    commit_bills(
        &world,
        &BILLS.replace(
            "    share =",
            "    if not guests:\n        raise ValueError('no one')\n    share =",
        ),
    );
    assert_says(
        &recheck(&world, "check").await,
        0,
        "    with pytest.raises(ValueError):\nNear the change, 1 tests pass",
    );

    let swallowing = "\n\n_split = split_bill\n\n\ndef split_bill(*given, **named):\n    try:\n        \
        return _split(*given, **named)\n    except Exception:\n        pass\n";
    for (source, reason) in [
        (format!("{BILLS}{swallowing}"), "swallows it"),
        (
            BILLS.replace("    share =", "    return {}\n    share ="),
            "no longer reaches",
        ),
    ] {
        commit_bills(&world, &source);
        let hollow = recheck(&world, "check --json").await;
        assert_says(&hollow, 1, r#""result": "hollow""#);
        assert_says(&hollow, 1, reason);
    }

    let skip = "import pytest\n\n\n@pytest.fixture(autouse=True)\ndef away():\n    pytest.skip()\n";
    commit(
        &world,
        &[("ledger/bills.py", BILLS), ("tests/conftest.py", skip)],
    );
    let skipped = recheck(&world, "check").await;
    assert_says(&skipped, 1, "the test was skipped");
    assert_says(&skipped, 1, "+    pytest.skip()");

    fs::remove_file(world.repository.join("tests/conftest.py")).unwrap();
    ledger::apply_fix(&world.repository);
    let fixed = commit(&world, &[]);
    let green = recheck(&world, "check --json --seal fix.json").await.json();
    assert_eq!(
        json!([green["result"], green["commit"], green["nearby"]["passed"]]),
        json!(["green", fixed, 1])
    );
    recheck(&world, "check --seal fix.json").await.success();
    assert_says(
        &recheck(&world, "check --strict").await,
        1,
        "the test was deleted",
    );
    let linked = world
        .run(&[
            "verify",
            "fix.json",
            "--key",
            "key.pem",
            "--reproduction",
            "out/evidence.json",
        ])
        .await;
    assert_says(&linked, 0, "It is linked to the given reproduction.");

    fs::write(world.path("message.json"), ledger::message(2).to_string()).unwrap();
    world
        .run(&[
            "run",
            "message.json",
            "--repo",
            "ledger",
            "--out",
            "refused",
        ])
        .await;
    world
        .run(&["check", "refused/evidence.json", "--repo", "ledger"])
        .await
        .assert_failure(2, "holds no test");
    let files = [
        "out/verdict.json",
        "out/evidence.json",
        "refused/verdict.json",
        "refused/evidence.json",
        "fix.json",
    ];
    let files = files.map(|name| world.path(name));
    assert_eq!(
        independent::check(
            &world.path("key.pem"),
            &files.each_ref().map(|path| &**path)
        ),
        Ok(())
    );
    fs::write(
        world.path("other.pem"),
        world.run(&["key", "renew"]).await.success(),
    )
    .unwrap();
    assert!(
        independent::check(&world.path("other.pem"), &[&files[1]])
            .unwrap_err()
            .contains("VerificationError")
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn replay_bisect_and_matrix_find_the_crash_in_the_history() {
    let world = World::new();
    ledger::apply_fix(&world.repository);
    let good = commit(&world, &[]);
    let culprit = commit_bills(&world, BILLS);
    commit_bills(&world, "def split_bill(:\n");
    let sealed_on = commit_bills(&world, BILLS);
    reproduce(&world).await;
    commit_bills(&world, "# Since removed.\n");

    let replay = recheck(&world, "replay").await;
    assert_says(&replay, 0, "Written anew, the test has the sealed SHA-256");
    assert_says(
        &replay,
        0,
        "The image, the runtime and the packages are the sealed ones.",
    );

    let origin = recheck(&world, "bisect --json").await.json();
    assert_eq!(
        json!([
            origin["first_red"],
            origin["last_good"],
            origin["undecided"]
        ]),
        json!([culprit, good, 0])
    );
    assert!(
        origin["trials"][0]["outcome"]["reason"]
            .as_str()
            .unwrap()
            .starts_with("SyntaxError"),
        "{origin:#}"
    );
    assert_says(
        &recheck(&world, "bisect --max-trials 1").await,
        0,
        &format!("oldest commit seen red is {sealed_on}"),
    );

    let table = recheck(&world, &format!("matrix --ref {good},{culprit}"))
        .await
        .success();
    assert_eq!(
        Vec::from_iter(table.lines().filter_map(|row| row.rsplit(' ').next())),
        ["RESULT", "green", "red"]
    );
    let cells = recheck(&world, "matrix --json --python 3.5").await.json();
    assert!(
        cells[0]["outcome"]["reason"]
            .as_str()
            .unwrap()
            .contains("Python 3.5"),
        "{cells:#}"
    );
    recheck(&world, "matrix --ref nowhere")
        .await
        .assert_failure(2, "no commit at `nowhere`");

    reseal_with_other_bytes(&world);
    let replay = recheck(&world, "replay").await;
    assert_says(&replay, 0, "writes other bytes");
    assert_says(&replay, 0, "The sealed test still meets the crash");
}
