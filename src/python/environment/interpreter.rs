//! The facts about an interpreter, and the interpreters on this machine.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::{env, fs};

use serde::{Deserialize, Serialize};

use crate::config::tools;

pub const DESCRIBE: &str = include_str!("../../../sandbox-image/setup/describe.py");
/// The glibc versions that uv has a name for, besides 2.17.
const KNOWN_GLIBC: [u32; 11] = [40, 39, 38, 37, 36, 35, 34, 33, 32, 31, 28];

/// What `describe.py` prints.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Facts {
    pub implementation: String,
    pub version: [u8; 3],
    pub executable: String,
    pub prefix: String,
    pub stdlib: String,
    pub machine: String,
    pub glibc: Option<String>,
    pub package_folders: Vec<String>,
    pub packages: BTreeMap<String, String>,
}

impl Facts {
    pub fn minor(&self) -> u8 {
        self.version[1]
    }

    pub fn full_version(&self) -> String {
        self.version.map(|part| part.to_string()).join(".")
    }

    /// The wheels that it can load, in uv's words.
    pub fn platform(&self) -> String {
        let Some(glibc) = &self.glibc else {
            return format!("{}-unknown-linux-musl", self.machine);
        };
        let minor = glibc
            .split('.')
            .nth(1)
            .and_then(|minor| minor.parse().ok())
            .unwrap_or(0);
        format!(
            "{}-manylinux_2_{}",
            self.machine,
            KNOWN_GLIBC
                .into_iter()
                .find(|known| *known <= minor)
                .unwrap_or(17)
        )
    }
}

/// A CPython of this minor version: pyenv's newest, uv's newest, or the system's.
pub async fn find(minor: u8) -> Option<Facts> {
    let name = format!("python3.{minor}");
    let folder = |variable: &str, in_home: &str| {
        env::var_os(variable)
            .map(PathBuf::from)
            .or_else(|| Some(env::home_dir()?.join(in_home)))
            .unwrap_or_default()
    };
    let mut installations = newest_first(
        &folder("PYENV_ROOT", ".pyenv").join("versions"),
        &format!("3.{minor}."),
    );
    installations.extend(newest_first(
        &folder("UV_PYTHON_INSTALL_DIR", ".local/share/uv/python"),
        &format!("cpython-3.{minor}."),
    ));
    installations.extend(["/usr/local", "/usr"].map(PathBuf::from));
    let programs = installations
        .iter()
        .map(|prefix| prefix.join("bin").join(&name))
        .chain(tools::on_path(&name));
    for program in programs
        .filter(|program| program.is_file())
        .collect::<Vec<_>>()
    {
        if let Some(facts) = describe(&program)
            .await
            .filter(|facts| facts.minor() == minor)
        {
            return Some(facts);
        }
    }
    None
}

/// Any interpreter, for uv, which insists on one even when it installs for another.
pub async fn any() -> Option<Facts> {
    for program in ["python3", "python"]
        .into_iter()
        .flat_map(tools::on_path)
        .collect::<Vec<_>>()
    {
        if let Some(facts) = describe(&program).await {
            return Some(facts);
        }
    }
    for minor in super::base::SUPPORTED_MINORS {
        if let Some(facts) = find(minor).await {
            return Some(facts);
        }
    }
    None
}

async fn describe(program: &Path) -> Option<Facts> {
    let printed = tools::stdout(tools::command(program).args(["-I", "-S", "-c", DESCRIBE]))
        .await
        .ok()?;
    let facts: Facts = serde_json::from_str(&printed).ok()?;
    // A free-threaded build, whose folder ends in `t`, loads other wheels.
    (facts.implementation == "CPython" && !facts.stdlib.ends_with('t')).then_some(facts)
}

/// The folders whose names are `start` and a patch number.
fn newest_first(parent: &Path, start: &str) -> Vec<PathBuf> {
    let entries = fs::read_dir(parent)
        .into_iter()
        .flatten()
        .flatten()
        .filter(|_| parent.is_absolute());
    let numbered = entries.filter_map(|entry| {
        let patch: u32 = entry
            .file_name()
            .to_str()?
            .strip_prefix(start)?
            .split('-')
            .next()?
            .parse()
            .ok()?;
        Some((patch, entry.path()))
    });
    let mut folders: Vec<_> = numbered.collect();
    folders.sort();
    folders
        .into_iter()
        .rev()
        .map(|(_, folder)| folder)
        .collect()
}
