//! The repository's own distributions as `pip install -e .` would leave them: metadata, entry points and scripts.

use std::collections::BTreeMap;

use crate::python::project::{Distribution, normalized};
use crate::sandbox::{Archive, Sandbox, Volume};

/// On `PYTHONPATH`, and its `bin` on `PATH`.
pub const PATH: &str = "/opt/crashcase-project";

/// Apart from the packages, so that a new version installs nothing anew. `deployed` are the event's versions.
pub async fn volume(
    sandbox: &Sandbox,
    own: &BTreeMap<String, Distribution>,
    deployed: &BTreeMap<String, String>,
) -> anyhow::Result<Option<Volume>> {
    if own.is_empty() {
        return Ok(None);
    }
    let files: BTreeMap<_, _> = own
        .iter()
        .flat_map(|(name, one)| files(name, one, deployed))
        .collect();
    let key = format!("distributions {files:?}");
    if let Some(volume) = sandbox.find_volume(&key).await? {
        return Ok(Some(volume));
    }
    let mut archive = Archive::new()?;
    for (path, text) in &files {
        archive.file(path, text.as_bytes(), path.starts_with("bin/"))?;
    }
    Ok(Some(sandbox.fill_volume(&key, archive, None).await?))
}

fn files(
    name: &str,
    distribution: &Distribution,
    deployed: &BTreeMap<String, String>,
) -> Vec<(String, String)> {
    let recorded = || {
        let (_, version) = deployed
            .iter()
            .find(|(other, _)| normalized(other).as_deref() == Some(name))?;
        Some(
            version
                .parse::<pep440_rs::Version>()
                .ok()
                .filter(|_| version.len() <= 64)?
                .to_string(),
        )
    };
    let version = distribution
        .version
        .clone()
        .or_else(recorded)
        .unwrap_or("0".into());
    let folder = format!("{}-{version}.dist-info", name.replace('-', "_"));
    let mut files = vec![
        (
            format!("{folder}/METADATA"),
            format!("Metadata-Version: 2.1\nName: {name}\nVersion: {version}\n"),
        ),
        (
            format!("{folder}/entry_points.txt"),
            distribution.entry_points_text(),
        ),
    ];
    let scripts = distribution
        .entry_points
        .get("console_scripts")
        .into_iter()
        .flatten();
    files.extend(scripts.filter(|(script, _)| !script.starts_with('.')).map(|(script, target)| {
        let python = super::packages::PATH;
        let text =
            format!("#!{python}/bin/python\nimport pkgutil, sys\nsys.exit(pkgutil.resolve_name({target:?})())\n");
        (format!("bin/{script}"), text)
    }));
    files
}
