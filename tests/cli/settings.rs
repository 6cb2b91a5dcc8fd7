use crate::workspace::Workspace;

#[test]
fn the_environment_wins_over_dotenv() {
    let workspace = Workspace::new();
    workspace.write(".env", "\u{feff}CRASHCASE_DATA_DIR=from-file\r\n");

    workspace.crashcase_with(&[("CRASHCASE_DATA_DIR", "from-environment")], "key public");
    assert_eq!(workspace.list("from-environment"), ["master.key"]);
    assert!(!workspace.path("from-file").exists());

    workspace.crashcase("key public");
    assert_eq!(workspace.list("from-file"), ["master.key"]);
}

#[test]
fn the_example_file_works_as_it_is() {
    let workspace = Workspace::new();
    workspace.write(".env", include_str!("../../.env.example"));

    let outcome = workspace.crashcase("key public");

    assert_eq!((outcome.code, &*outcome.stderr), (0, ""));
    assert_eq!(
        workspace.list("home/.local/share/crashcase"),
        ["master.key"]
    );
}

#[test]
fn a_bad_setting_is_named_and_a_bad_key_is_not_shown() {
    let workspace = Workspace::new();

    let workers = workspace.crashcase_with(&[("CRASHCASE_WORKERS", "many")], "key public");
    let key = workspace.crashcase_with(&[("CRASHCASE_MASTER_KEY", "c2hvcnQ=")], "key public");

    assert_eq!((workers.code, key.code), (2, 2));
    assert_eq!(
        workers.stderr,
        "error: CRASHCASE_WORKERS cannot be `many`\nhint: set it to a whole number, or 0 for none\n"
    );
    assert!(
        key.stderr.contains("CRASHCASE_MASTER_KEY is not 32 bytes")
            && !key.stderr.contains("c2hvcnQ")
    );
}

/// Runs crashcase inside the checkout, and gives what it printed to standard error.
fn stderr_in_checkout(workspace: &Workspace, arguments: &str) -> String {
    let mut command = workspace.command(env!("CARGO_BIN_EXE_crashcase"));
    let output = command
        .current_dir(workspace.path("repo"))
        .args(arguments.split(' '))
        .output()
        .unwrap();
    String::from_utf8(output.stderr).unwrap()
}

#[test]
fn a_checkouts_dotenv_redirects_nothing() {
    let workspace = Workspace::new();
    workspace.write(
        "repo/.env",
        "CRASHCASE_DATA_DIR=planted\nCRASHCASE_MASTER_KEY='unclosed\n",
    );
    workspace.write("event.json", crate::workspace::node_event().to_string());

    let untracked = stderr_in_checkout(&workspace, "run ../event.json --repo . --out ../out");
    assert!(
        workspace
            .command("git")
            .args(["-C", "repo", "add", "--force", ".env"])
            .status()
            .unwrap()
            .success()
    );
    let tracked = stderr_in_checkout(&workspace, "key public");

    assert!(
        untracked
            .starts_with("note: `.env` is not read, since it lies in the repository under test\n")
    );
    assert_eq!(workspace.json("out/verdict.json")["status"], "refused");
    assert_eq!(tracked, "note: `.env` is not read, since git tracks it\n");
    assert!(!workspace.path("repo/planted").exists());
}

#[test]
fn another_programs_dotenv_is_passed_over() {
    let workspace = Workspace::new();
    workspace.write(".env", "DATABASE_URL='unclosed\n");

    let outcome = workspace.crashcase("key public");

    assert_eq!(outcome.code, 0);
    assert!(
        outcome.stderr.contains("it has no CRASHCASE_ line"),
        "{}",
        outcome.stderr
    );
}

#[test]
fn a_tilde_is_the_home_folder_unless_data_was_kept_under_that_name() {
    let workspace = Workspace::new();
    workspace.write(".env", "CRASHCASE_DATA_DIR=~/cc\n");

    let key = workspace.crashcase("key public").stdout;
    assert_eq!(workspace.list("home/cc"), ["master.key"]);

    std::fs::rename(workspace.path("home"), workspace.path("~")).unwrap();
    assert_eq!(workspace.crashcase("key public").stdout, key);
}
