//! Checks an export offline: its manifest, its trail, each piece of evidence, and that the three agree.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Context, bail, ensure};

use super::{CHECKPOINT, Counts, EVIDENCE, Files, MANIFEST, TRAIL, archive, due, erased};
use crate::evidence::{self, Checkpoint, Kind, Manifest, PublicKey, audit};
use crate::support::digest::sha256;

#[derive(Debug)]
pub struct Contents {
    pub manifest: Manifest,
    pub entries: usize,
    /// Pieces of evidence that the trail says were erased.
    pub erased: usize,
    pub kinds: Vec<Kind>,
    pub counts: Counts,
}

/// The error names the first flaw.
pub fn verify(zip: &[u8], trusted: &[PublicKey]) -> anyhow::Result<Contents> {
    check(&archive::read(zip)?, trusted)
}

pub(super) fn check(files: &Files, trusted: &[PublicKey]) -> anyhow::Result<Contents> {
    let file = |path: &str| {
        files
            .get(path)
            .with_context(|| format!("`{path}` is missing"))
    };
    let flawed = |path: &str| format!("`{path}` is flawed");
    let manifest = Manifest::open(file(MANIFEST)?, trusted).with_context(|| flawed(MANIFEST))?;
    for (path, digest) in &manifest.files {
        ensure!(
            sha256(file(path)?) == *digest,
            "`{path}` was changed: it does not have the manifest's SHA-256"
        );
    }
    if let Some(path) = files
        .keys()
        .find(|path| *path != MANIFEST && !manifest.files.contains_key(*path))
    {
        bail!("`{path}` was added: the manifest does not list it");
    }

    let (end, _) =
        Checkpoint::open(file(CHECKPOINT)?, trusted).with_context(|| flawed(CHECKPOINT))?;
    let lines: Vec<&str> = str::from_utf8(file(TRAIL)?)
        .with_context(|| flawed(TRAIL))?
        .lines()
        .collect();
    let is_its_end = end.trail == manifest.installation && end.length >= lines.len() as i64;
    ensure!(
        is_its_end,
        "`{CHECKPOINT}` does not cover all of this trail"
    );
    let entries =
        audit::check(manifest.installation, &lines, &[end]).with_context(|| flawed(TRAIL))?;

    let (expected, mut opened) = (due(&entries, &manifest), BTreeMap::new());
    for (path, digest) in manifest
        .files
        .iter()
        .filter(|(path, _)| path.starts_with(EVIDENCE))
    {
        ensure!(
            expected.contains_key(&**digest),
            "the trail has no entry for `{path}`"
        );
        opened.insert(
            &**digest,
            (
                path,
                evidence::verify(file(path)?, trusted).with_context(|| flawed(path))?,
            ),
        );
    }
    let lacking: BTreeSet<_> = expected
        .iter()
        .filter(|(it, _)| !opened.contains_key(*it))
        .map(|(_, run)| run)
        .collect();
    if let Some(run) = lacking.first() {
        bail!("evidence that the trail names for run {run} is missing or was changed");
    }
    for (path, fix) in opened
        .values()
        .filter(|(_, verified)| verified.kind == Kind::Fix)
    {
        let first = fix.predicate["reproduction"]["sha256"]
            .as_str()
            .and_then(|digest| opened.get(digest));
        let (_, first) =
            first.with_context(|| format!("the reproduction that `{path}` names is missing"))?;
        fix.check_link(first).with_context(|| flawed(path))?;
    }
    let kinds = opened.values().map(|(_, verified)| verified.kind).collect();
    Ok(Contents {
        entries: entries.len(),
        erased: erased(&entries).len(),
        kinds,
        counts: Counts::of(&entries, manifest.from..=manifest.to),
        manifest,
    })
}
