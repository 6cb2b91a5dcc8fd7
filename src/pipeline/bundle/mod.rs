//! A reproduction that a colleague can run with Python alone: the code, the test, the packages and the account of it.

mod guide;

use std::collections::BTreeMap;
use std::fs;
use std::io::{self, Write};
use std::os::unix::fs::{OpenOptionsExt, symlink};
use std::path::Path;

use serde_json::json;
use zip::write::{SimpleFileOptions, ZipWriter};

use super::Outputs;
use crate::model::finding::{Reproduction, Setting};

use crate::python::project::{Project, minor_of};
use crate::repository::{File, FileKind, Snapshot};

pub const FOLDER: &str = "bundle";
pub const ARCHIVE: &str = "bundle.zip";
/// All that lies beside `source/`.
pub const OWN_FILES: [&str; 8] = [
    "reproduce.py",
    "repro.md",
    "requirements.txt",
    "data.json",
    ".devcontainer/devcontainer.json",
    "run.log",
    "evidence.json",
    ".gitignore",
];

pub struct Bundle(BTreeMap<String, File>);

impl Bundle {
    /// Absent for a refusal. The test is the sealed one, with no mark.
    pub fn of(outputs: &Outputs, snapshot: &Snapshot, project: &Project) -> Option<Self> {
        let (test, setting) = (
            outputs.finding.result.as_ref().ok()?,
            outputs.finding.setting.as_ref()?,
        );
        let python = format!("3.{}", minor_of(setting.runtime.rsplit(' ').next()?)?);
        let data = json!({
            "schema": 1,
            "python": python,
            "project": project.root,
            "import_roots": project.import_roots,
            "test": test.test_path,
            "command": test.command,
            "preparation": project.runner.preparation,
            "variables": project.runner.variables,
            "exception": outputs.finding.site,
            "values": test.values,
            "crash": *outputs.crash,
        });
        let container = json!({
            "name": "Crash reproduction",
            "image": format!("python:{python}"),
            "postCreateCommand": "pip install --no-deps -r requirements.txt",
        });
        let texts = [
            include_str!("reproduce.py").into(),
            guide::write(
                &outputs.crash,
                &outputs.finding,
                test,
                &python,
                &snapshot.commit,
            ),
            requirements(setting),
            format!("{data:#}\n"),
            format!("{container:#}\n"),
            log(outputs, test, setting),
            outputs.evidence.clone(),
            // Or the next run would take the bundle for uncommitted code.
            "*\n".into(),
        ];
        let own = OWN_FILES.map(String::from).into_iter().zip(texts);
        let own = own.chain([(
            format!("source/{}", test.test_path),
            test.test_source.clone(),
        )]);
        let source = snapshot
            .files
            .iter()
            .filter(|(path, file)| file.kind != FileKind::Link || stays_inside(path, file));
        let source = source.map(|(path, file)| (format!("source/{path}"), file.clone()));
        let own = own.map(|(path, text)| {
            (
                path,
                File {
                    kind: FileKind::Plain,
                    content: text.into(),
                },
            )
        });
        Some(Self(source.chain(own).collect()))
    }

    /// The folder must not exist.
    pub fn write_folder(&self, folder: &Path) -> io::Result<()> {
        fs::create_dir(folder)?;
        for (path, file) in self.links_last() {
            let path = folder.join(path);
            fs::create_dir_all(path.parent().unwrap_or(folder))?;
            if file.kind == FileKind::Link {
                symlink(&*String::from_utf8_lossy(&file.content), path)?;
            } else {
                fs::File::options()
                    .write(true)
                    .create_new(true)
                    .mode(mode(file))
                    .open(path)?
                    .write_all(&file.content)?;
            }
        }
        Ok(())
    }

    pub fn to_archive(&self) -> io::Result<Vec<u8>> {
        let mut archive = ZipWriter::new(io::Cursor::new(Vec::new()));
        for (path, file) in self.links_last() {
            let (name, options) = (
                format!("{FOLDER}/{path}"),
                SimpleFileOptions::default().unix_permissions(mode(file)),
            );
            if file.kind == FileKind::Link {
                archive.add_symlink(name, String::from_utf8_lossy(&file.content), options)?;
            } else {
                archive.start_file(name, options)?;
                archive.write_all(&file.content)?;
            }
        }
        Ok(archive.finish()?.into_inner())
    }

    /// So that no file is written through a link.
    fn links_last(&self) -> Vec<(&String, &File)> {
        let mut files: Vec<_> = self.0.iter().collect();
        files.sort_by_key(|(_, file)| file.kind == FileKind::Link);
        files
    }

    /// Each file's path and bytes; for a link, its target.
    pub fn contents(&self) -> impl Iterator<Item = (&str, &[u8])> {
        self.0
            .iter()
            .map(|(path, file)| (path.as_str(), &file.content[..]))
    }
}

fn mode(file: &File) -> u32 {
    if file.kind == FileKind::Plain {
        0o644
    } else {
        0o755
    }
}

/// A link may climb only at its start, where no other link can have moved it.
fn stays_inside(path: &str, link: &File) -> bool {
    let target = String::from_utf8_lossy(&link.content);
    let climbs = target.split('/').take_while(|part| *part == "..").count();
    !target.starts_with('/')
        && climbs <= path.matches('/').count()
        && !target.split('/').skip(climbs).any(|it| it == "..")
}

fn requirements(setting: &Setting) -> String {
    let is_plain = |text: &str| {
        text.starts_with(|first: char| first.is_ascii_alphanumeric())
            && text
                .chars()
                .all(|character| character.is_ascii_alphanumeric() || "._-+!".contains(character))
    };
    let pins = setting
        .packages
        .iter()
        .filter(|(name, version)| *name != "pip" && is_plain(name) && is_plain(version));
    pins.map(|(name, version)| format!("{name}=={version}\n"))
        .collect()
}

fn log(outputs: &Outputs, test: &Reproduction, setting: &Setting) -> String {
    let mut log = format!(
        "crashcase {} on {} in {}\n",
        env!("CARGO_PKG_VERSION"),
        setting.runtime,
        setting.image
    );
    for timing in &outputs.verdict.timings {
        log += &format!("{:>8} ms  {}\n", timing.milliseconds, timing.step);
    }
    for run in &test.observations {
        let site = &run.exception;
        let (file, line) = (
            site.file.as_deref().unwrap_or_default(),
            site.line.unwrap_or_default(),
        );
        log += &format!(
            "pytest with PYTHONHASHSEED={} exited with {}: {}: {} at {file}:{line}\n",
            run.hash_seed, run.exit_code, site.type_name, site.message
        );
    }
    crate::support::text::printable(&log)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_link_that_leaves_the_source_is_left_out() {
        let stays = |path, target: &'static str| {
            stays_inside(
                path,
                &File {
                    kind: FileKind::Link,
                    content: target.into(),
                },
            )
        };
        assert!(stays("a/b", "../c") && stays("a", "b/c"));
        assert!(!stays("a/b", "../../c") && !stays("a", "/c") && !stays("a/b/c", "d/../.."));
    }
}
