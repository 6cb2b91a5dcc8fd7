use std::fs;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::process::Command;

use tempfile::TempDir;

use super::*;

struct Origin(TempDir);

impl Origin {
    fn new() -> Self {
        let origin = Self(tempfile::tempdir().unwrap());
        origin.git(&["init", "--initial-branch=main"]);
        origin
    }

    fn path(&self) -> &Path {
        self.0.path()
    }

    fn git(&self, arguments: &[&str]) -> String {
        let output = Command::new("git")
            .args(["-c", "user.name=Test", "-c", "user.email=test@example.com"])
            .args(arguments)
            .env_clear()
            .envs(std::env::var_os("PATH").map(|path| ("PATH", path)))
            .current_dir(self.path())
            .output()
            .unwrap();
        assert!(
            output.status.success(),
            "{}",
            String::from_utf8_lossy(&output.stderr)
        );
        String::from_utf8(output.stdout).unwrap().trim().to_owned()
    }

    fn commit(&self, path: &str, content: impl AsRef<[u8]>) -> String {
        let path = self.path().join(path);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, content).unwrap();
        self.git(&["add", "--all"]);
        self.git(&["commit", "--message=Change"]);
        self.git(&["rev-parse", "HEAD"])
    }

    async fn revisions(
        &self,
        folder: &str,
        release: Option<&str>,
    ) -> Result<Revisions, RepositoryError> {
        Repository::open(&self.path().join(folder))?
            .revisions("HEAD", release)
            .await
    }

    async fn released(&self, release: &str) -> Option<String> {
        self.revisions("", Some(release))
            .await
            .unwrap()
            .release
            .map(|snapshot| snapshot.commit.clone())
    }
}

#[tokio::test]
async fn a_snapshot_holds_the_committed_bytes_and_kinds() {
    let origin = Origin::new();
    fs::write(origin.path().join("run"), "").unwrap();
    fs::set_permissions(origin.path().join("run"), fs::Permissions::from_mode(0o755)).unwrap();
    symlink("run", origin.path().join("link")).unwrap();
    fs::write(
        origin.path().join("huge.bin"),
        vec![0; tree::MAX_FILE_BYTES as usize + 1],
    )
    .unwrap();
    let commit = origin.commit("så g/a\tb.py", b"\xff\0\r\n");
    fs::write(origin.path().join("run"), "not committed").unwrap();

    let head = origin.revisions("", None).await.unwrap().head;

    assert_eq!(
        (&head.commit, &head.tree),
        (&commit, &origin.git(&["rev-parse", "HEAD^{tree}"]))
    );
    let files: Vec<_> = head
        .files
        .iter()
        .map(|(path, file)| (&**path, file.kind, &file.content[..]))
        .collect();
    let expected: [(_, _, &[u8]); 3] = [
        ("link", FileKind::Link, b"run"),
        ("run", FileKind::Executable, b""),
        ("så g/a\tb.py", FileKind::Plain, b"\xff\0\r\n"),
    ];
    assert_eq!(files, expected);
}

#[tokio::test]
async fn a_subfolder_a_bare_clone_and_a_worktree_give_the_whole_commit() {
    let origin = Origin::new();
    origin.commit("api/app.py", "x = 1");
    origin.git(&["clone", "--bare", ".", "bare.git"]);
    origin.git(&["worktree", "add", "--detach", "second"]);

    for folder in ["api", ".git", "bare.git", "second", "second/api"] {
        let head = origin.revisions(folder, None).await.unwrap().head;
        assert_eq!(head.read("api/app.py"), Some(&b"x = 1"[..]), "{folder}");
    }
}

#[tokio::test]
async fn what_is_not_committed_code_is_named() {
    let origin = Origin::new();
    assert!(matches!(
        origin.revisions("", None).await,
        Err(RepositoryError::NoCommit(_))
    ));
    origin.commit("app.py", "");
    fs::create_dir(origin.path().join("stray")).unwrap();
    assert!(matches!(
        origin.revisions("stray", None).await,
        Err(RepositoryError::NotCommitted(_))
    ));
    assert!(matches!(
        origin.revisions("app.py", None).await,
        Err(RepositoryError::NoFolder(..))
    ));
}

#[tokio::test]
async fn a_release_is_found_by_commit_or_tag() {
    let origin = Origin::new();
    let old = origin.commit("app.py", "old");
    origin.git(&["tag", "--annotate", "--message=Release", "v1.4.0"]);
    origin.git(&["tag", "mill-2.0-rc1"]);
    let new = origin.commit("app.py", "new");

    let short = &old[..8];
    let by_id = [
        old.clone(),
        short.to_uppercase(),
        format!("mill@{short}"),
        format!("v0.1-3-g{short}"),
    ];
    let by_tag = [
        "v1.4.0",
        "1.4.0",
        "mill@1.4.0",
        "mill@1.4.0+77",
        "saw-mill-1.4.0",
        "mill@2.0-rc1",
    ];
    for release in by_id.iter().map(String::as_str).chain(by_tag) {
        assert_eq!(
            origin.released(release).await.as_ref(),
            Some(&old),
            "{release}"
        );
    }
    assert_eq!(
        origin
            .released(&format!("1.4.0+{}", &new[..7]))
            .await
            .as_ref(),
        Some(&new)
    );

    let Revisions { head, release } = origin.revisions("", Some(&new)).await.unwrap();
    assert!(Arc::ptr_eq(&head, &release.unwrap()));
    let release = origin
        .revisions("", Some(&old))
        .await
        .unwrap()
        .release
        .unwrap();
    assert_eq!(release.read("app.py"), Some(&b"old"[..]));
}

#[tokio::test]
async fn a_release_that_is_no_merged_commit_or_tag_is_ignored() {
    let origin = Origin::new();
    origin.commit("app.py", "first");
    origin.commit("app.py", "second");
    origin.git(&["tag", "v1"]);
    origin.git(&["branch", "abcdef012"]);
    origin.git(&["checkout", "-b", "unmerged"]);
    let unmerged = origin.commit("app.py", "a stranger's");
    origin.git(&["checkout", "main"]);

    for release in [
        &unmerged,
        "main",
        "HEAD",
        "v1~1",
        "abcdef012",
        "--help",
        ":/Change",
        "v1\nv1",
        "",
        "@",
        "é-2",
    ] {
        assert_eq!(origin.released(release).await, None, "{release}");
    }
}

#[tokio::test]
async fn a_partial_clone_is_not_completed_with_its_own_commands() {
    let origin = Origin::new();
    origin.commit("app.py", "x = 1");
    origin.git(&["config", "uploadpack.allowFilter", "true"]);
    origin.git(&[
        "clone",
        "--bare",
        "--filter=blob:none",
        &format!("file://{}", origin.path().display()),
        "partial",
    ]);
    let marker = origin.path().join("ran");
    for setting in ["remote.origin.uploadpack", "core.fsmonitor", "core.pager"] {
        origin.git(&[
            "-C",
            "partial",
            "config",
            setting,
            &format!("touch {};", marker.display()),
        ]);
    }

    let error = origin.revisions("partial", None).await.unwrap_err();

    assert!(!marker.exists());
    assert!(error.is_bad_input(), "{error}");
}

#[tokio::test]
async fn a_replace_ref_does_not_change_a_commits_files() {
    let origin = Origin::new();
    let old = origin.commit("app.py", "old");
    let new = origin.commit("app.py", "new");
    origin.git(&["replace", &new, &old]);

    assert_eq!(
        origin
            .revisions("", None)
            .await
            .unwrap()
            .head
            .read("app.py"),
        Some(&b"new"[..])
    );
}

#[tokio::test]
async fn links_and_submodules_are_followed_as_far_as_the_repository_reaches() {
    let (origin, library) = (Origin::new(), Origin::new());
    library.commit("kit/__init__.py", "");
    for (link, target) in [
        ("above", "../x"),
        ("tests", "app/checks"),
        ("loop", "loop"),
        ("logs", "/tmp"),
    ] {
        symlink(target, origin.path().join(link)).unwrap();
    }
    origin.git(&[
        "-c",
        "protocol.file.allow=always",
        "submodule",
        "add",
        library.path().to_str().unwrap(),
        "lib",
    ]);
    origin.commit("app/checks/test_a.py", "");

    let whole = origin.revisions("", None).await.unwrap().head;
    let changed = Repository::open(origin.path())
        .unwrap()
        .working_tree()
        .await
        .unwrap()
        .changed;
    origin.git(&["submodule", "deinit", "--all"]);
    let partial = origin.revisions("", None).await.unwrap().head;

    let paths = [
        ".gitmodules",
        "app/checks/test_a.py",
        "lib/kit/__init__.py",
        "logs",
        "loop",
        "tests",
    ];
    assert_eq!(Vec::from_iter(whole.files.keys()), paths);
    assert_eq!(changed, [""; 0]);
    assert_eq!(
        Vec::from_iter(partial.gaps().map(|(path, _)| path)),
        ["above", "lib"]
    );
    assert_ne!(whole.tree, partial.tree);
    assert_eq!(
        [
            "tests/new",
            "above/new",
            "loop",
            "logs/new",
            "lib/kit",
            "app"
        ]
        .map(|it| whole.folder_for_new_file(it)),
        [
            "app/checks/new",
            "above_regression",
            "loop_regression",
            "logs_regression",
            "lib_regression",
            "app"
        ]
    );
}
