//! Checks our files with other people's code: securesystemslib for the envelope, and jsonschema for the content.

use std::fs::File;
use std::path::Path;
use std::process::Command;

const PACKAGES: [&str; 2] = ["securesystemslib[crypto]==1.6.0", "jsonschema>=4.18,<5"];

/// The complaint, if there is one. Each file is a verdict, or an envelope that the key must have signed.
pub fn check(key: &Path, files: &[&Path]) -> Result<(), String> {
    let packages = Path::new(env!("CARGO_TARGET_TMPDIR")).join("independent-verifier");
    let lock = File::create(packages.with_extension("lock")).unwrap();
    lock.lock().unwrap();
    if !packages.join("securesystemslib").exists() {
        let mut install = Command::new("python3");
        install
            .args(["-m", "pip", "install", "--quiet", "--target"])
            .arg(&packages)
            .args(PACKAGES);
        assert!(install.status().unwrap().success());
    }
    let mut python = Command::new("python3");
    python
        .args(["-B", "-c", include_str!("independent.py")])
        .env("PYTHONPATH", packages);
    let output = python
        .arg(concat!(env!("CARGO_MANIFEST_DIR"), "/docs/schemas"))
        .arg(key)
        .args(files)
        .output()
        .unwrap();
    if output.status.success() {
        Ok(())
    } else {
        Err(String::from_utf8_lossy(&output.stderr).into_owned())
    }
}
