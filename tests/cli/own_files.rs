//! No command removes or replaces what crashcase did not write.

use std::fs;
use std::os::unix::fs::symlink;
use std::path::Path;

use crate::workspace::{Outcome, Workspace, node_event};

const REFUSAL: [&str; 5] = [
    ".crashcase-files",
    "diagnosis.json",
    "diagnosis.md",
    "evidence.json",
    "verdict.json",
];

#[track_caller]
fn assert_in_the_way(outcome: &Outcome, path: &str) {
    assert_eq!(outcome.code, 2, "{}", outcome.stderr);
    assert!(
        outcome
            .stderr
            .contains(&format!("error: `{path}` is in the way")),
        "{}",
        outcome.stderr
    );
    assert!(
        !outcome.stderr.contains("reading the repository"),
        "{}",
        outcome.stderr
    );
}

/// What release 0.1.0 wrote, with no receipt. A reproduction has its bundle in both forms.
fn with_first_release(result: &str, folder: &str) -> Workspace {
    let workspace = Workspace::new();
    let fixture = Path::new(env!("CARGO_MANIFEST_DIR"))
        .join("tests/cli/fixtures/first_release")
        .join(result);
    for entry in fs::read_dir(fixture).unwrap().map(Result::unwrap) {
        workspace.write(
            &format!("{folder}/{}", entry.file_name().display()),
            fs::read(entry.path()).unwrap(),
        );
    }
    if let Ok(archive) = fs::File::open(workspace.path(folder).join("bundle.zip")) {
        zip::ZipArchive::new(archive)
            .unwrap()
            .extract(workspace.path(folder))
            .unwrap();
    }
    workspace
}

fn append(workspace: &Workspace, name: &str) -> Vec<u8> {
    let edited = [
        fs::read(workspace.path(name)).unwrap_or_default(),
        b"# mine\n".to_vec(),
    ]
    .concat();
    workspace.write(name, &edited);
    edited
}

#[test]
fn a_users_file_with_the_name_of_a_result_stops_the_run_before_anything_is_removed() {
    let names = "bundle.zip diagnosis.md test.patch verdict.json advice.json crash-2/test.patch .crashcase-files";
    for name in names.split(' ') {
        let (workspace, path) = (
            with_first_release("refused", "out/crash-1"),
            format!("out/{name}"),
        );
        workspace.write(&path, "mine");

        assert_in_the_way(&workspace.run(node_event().to_string()), &path);
        assert_in_the_way(&workspace.run("not an event"), &path);

        assert_eq!(fs::read(workspace.path(&path)).unwrap(), b"mine");
        assert_eq!(workspace.list("out/crash-1"), REFUSAL[1..]);
    }
}

#[test]
fn links_and_folders_are_neither_followed_nor_removed() {
    let workspace = with_first_release("refused", "kept");
    workspace.write("out/bundle/main.js", "mine");
    fs::create_dir(workspace.path("out/crash-7")).unwrap();
    symlink("../kept", workspace.path("out/crash-1")).unwrap();

    assert_eq!(workspace.run(node_event().to_string()).code, 1);
    assert_in_the_way(
        &workspace.crashcase("run event.json --repo repo --out out --all"),
        "out/crash-1",
    );
    assert_in_the_way(
        &workspace.crashcase("run event.json --repo repo --out out --bundle"),
        "out/bundle",
    );
    symlink("../nowhere", workspace.path("out/test.patch")).unwrap();
    assert_in_the_way(&workspace.run(node_event().to_string()), "out/test.patch");

    assert_eq!(workspace.list("kept"), REFUSAL[1..]);
    assert!(
        workspace.path("out/bundle/main.js").exists() && workspace.path("out/crash-7").exists()
    );
}

#[test]
fn an_earlier_runs_files_never_survive() {
    for (result, folder) in [
        ("reproduced", "out"),
        ("refused", "out"),
        ("reproduced", "out/crash-3"),
    ] {
        let workspace = with_first_release(result, folder);

        for _ in 0..2 {
            assert_eq!(workspace.run(node_event().to_string()).code, 1);
            assert_eq!(workspace.list("out"), REFUSAL);
        }
        workspace.write("out/notes.txt", "mine");
        workspace.run("not an event");
        assert_eq!(workspace.list("out"), ["notes.txt"]);
    }
}

#[test]
fn a_result_that_the_user_has_edited_is_theirs() {
    let edits = [
        ("reproduced", "test.patch"),
        ("reproduced", "pull_request.md"),
        ("reproduced", "bundle/source/tests/test_7701_planks.py"),
        ("reproduced", "bundle/notes.txt"),
        ("refused", "diagnosis.md"),
    ];
    for (result, name) in edits {
        let (workspace, path) = (with_first_release(result, "out"), format!("out/{name}"));
        let edited = append(&workspace, &path);

        assert_in_the_way(&workspace.run(node_event().to_string()), &path);
        assert_eq!(fs::read(workspace.path(&path)).unwrap(), edited);
    }

    let workspace = Workspace::new();
    workspace.run(node_event().to_string());
    let verdict = fs::read_to_string(workspace.path("out/verdict.json")).unwrap();
    workspace.write("out/verdict.json", verdict.replace("node", "seen"));
    assert_in_the_way(&workspace.run(node_event().to_string()), "out/verdict.json");
}

#[test]
fn a_seal_or_an_export_is_written_over_nothing_else() {
    let workspace = with_first_release("reproduced", "out");
    workspace.write("crashcase-2026-01-01-to-2026-01-31.zip", "mine");
    symlink("nowhere", workspace.path("link")).unwrap();
    let export = "export 00000000-0000-0000-0000-000000000000";

    for target in [
        "out/evidence.json",
        "repo/saw.py",
        "out/bundle.zip",
        "repo",
        "link",
    ] {
        assert_in_the_way(
            &workspace.crashcase(&format!(
                "check out/evidence.json --repo repo --seal {target}"
            )),
            target,
        );
        assert_in_the_way(
            &workspace.crashcase(&format!("{export} --out {target}")),
            target,
        );
    }
    let by_default = workspace.crashcase(&format!("{export} --from 2026-01-01 --to 2026-01-31"));
    assert_in_the_way(&by_default, "crashcase-2026-01-01-to-2026-01-31.zip");
}
