//! Tells crashcase's files by their content, where no receipt lists them: older releases wrote none.

use std::io::{Cursor, Read};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use serde_json::Value;

use super::plain_content;
use crate::advisor::Advice;
use crate::evidence::{self, Kind, Sealed};
use crate::pipeline::{Diagnosis, bundle, patch};
use crate::python::project::test_file::Mark;
use crate::repository::{Repository, Snapshot};
use crate::support::digest::sha256;

/// Longer than it takes to write a bundle, or to copy one.
const WRITING_TIME: Duration = Duration::from_secs(60);

/// Each file is held against the one that it was made from, so an edit shows.
pub fn wrote(folder: &Path, name: &str, content: &[u8]) -> bool {
    if name == bundle::ARCHIVE {
        return is_bundle_archive(content);
    }
    let Ok(text) = str::from_utf8(content) else {
        return false;
    };
    let beside = |name: &str| plain_content(&folder.join(name)).unwrap_or_default();
    let sealed = || Sealed::read(&beside("evidence.json"), &[]).ok();
    let advice = |content: &[u8]| serde_json::from_slice::<Advice>(content).ok();
    let diagnosis = |content: &[u8]| serde_json::from_slice::<Diagnosis>(content).ok();
    match name {
        "evidence.json" => {
            evidence::verify(content, None).is_ok_and(|verified| verified.kind != Kind::Fix)
        }
        "verdict.json" => is_verdict(text),
        "test.patch" => sealed().is_some_and(|Sealed { test, .. }| {
            let marked = Mark::ALL.map(|mark| mark.add_to(&test.text));
            marked
                .into_iter()
                .flatten()
                .chain([test.text])
                .any(|source| patch::adding(&test.path, &source) == text)
        }),
        "pull_request.md" => {
            (text.starts_with("Reproduces ") || text.starts_with("> "))
                && text.ends_with("</details>\n")
                && text.contains(&sha256(beside("evidence.json")))
        }
        "diagnosis.json" => diagnosis(content).is_some_and(|it| it.files()[1].1 == text),
        "diagnosis.md" => {
            diagnosis(&beside("diagnosis.json")).is_some_and(|it| it.files()[0].1 == text)
        }
        "advice.json" => advice(content).is_some(),
        "model_test.patch" => advice(&beside("advice.json"))
            .and_then(|it| it.offer)
            .is_some_and(|it| it.patch == text),
        _ => evidence::is_fix(content),
    }
}

fn is_verdict(text: &str) -> bool {
    serde_json::from_str::<Value>(text).is_ok_and(|verdict| {
        let has_all = ["status", "exception", "sandbox", "reason", "timings"]
            .iter()
            .all(|it| verdict.get(it).is_some());
        has_all && verdict["schema"] == 1 && format!("{verdict:#}\n") == text
    })
}

/// Ours holds its evidence, and dates no file. A program that adds or changes one does.
fn is_bundle_archive(content: &[u8]) -> bool {
    let Ok(mut archive) = zip::ZipArchive::new(Cursor::new(content)) else {
        return false;
    };
    let is_undated = (0..archive.len()).all(|index| {
        archive
            .by_index_raw(index)
            .is_ok_and(|file| file.last_modified().is_none_or(|time| time.year() == 1980))
    });
    let mut evidence = Vec::new();
    let file = archive.by_name(&format!("{}/evidence.json", bundle::FOLDER));
    is_undated
        && file.is_ok_and(|file| file.take(1 << 28).read_to_end(&mut evidence).is_ok())
        && Sealed::read(&evidence, &[]).is_ok()
}

pub struct BundleFolder<'a> {
    folder: &'a Path,
    sealed: Sealed,
    /// Absent where the commit is not at hand, as one of uncommitted changes never is.
    source: Option<Arc<Snapshot>>,
}

impl<'a> BundleFolder<'a> {
    pub async fn open(folder: &'a Path, repository: Option<&Repository>) -> Option<Self> {
        let sealed = Sealed::read(&plain_content(&folder.join("evidence.json"))?, &[]).ok()?;
        let source = match repository {
            Some(repository) => repository.snapshot(&sealed.commit).await.ok(),
            None => None,
        };
        Some(Self {
            folder,
            sealed,
            source,
        })
    }

    /// `name` is a path from the bundle's folder.
    pub fn holds_as_written(&self, name: &str, content: &[u8]) -> bool {
        let modified = |name: &str| {
            self.folder
                .join(name)
                .symlink_metadata()
                .and_then(|it| it.modified())
                .ok()
        };
        let is_as_old =
            || modified(name) <= modified("evidence.json").map(|time| time + WRITING_TIME);
        match (name.strip_prefix("source/"), &self.source) {
            (Some(path), _) if path == self.sealed.test.path => {
                content == self.sealed.test.text.as_bytes()
            }
            (Some(path), Some(source)) => source
                .files
                .get(path)
                .is_some_and(|file| file.content == content),
            (Some(_), None) => is_as_old(),
            (None, _) => bundle::OWN_FILES.contains(&name) && is_as_old(),
        }
    }
}
