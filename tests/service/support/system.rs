//! Programs that the tests need and a fresh machine lacks. Postgres is not among them: crashcase fetches its own.

use std::fs::File;
use std::path::Path;
use std::process::Command;

/// Installs Debian's `packages` unless `program` is on `PATH`.
pub fn require(program: &str, packages: &[&str]) {
    let lock = File::create(Path::new(env!("CARGO_TARGET_TMPDIR")).join("apt.lock")).unwrap();
    lock.lock().unwrap();
    let path = std::env::var_os("PATH").unwrap_or_default();
    if std::env::split_paths(&path).any(|folder| folder.join(program).exists()) {
        return;
    }
    let install = [&["install", "--yes", "--no-install-recommends"], packages].concat();
    for arguments in [&["update"], &install[..]] {
        let mut apt = Command::new("env");
        if !rustix::process::geteuid().is_root() {
            apt.args(["sudo", "--non-interactive", "env"]);
        }
        apt.args(["DEBIAN_FRONTEND=noninteractive", "apt-get", "--quiet"]);
        let output = apt.args(arguments).output().unwrap();
        assert!(
            output.status.success(),
            "the tests need `{program}`; install {} yourself, since apt-get failed: {}",
            packages.join(", "),
            String::from_utf8_lossy(&output.stderr)
        );
    }
}
