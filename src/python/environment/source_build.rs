//! Builds a wheel from a source distribution, inside the sandbox and without a network.
//!
//! The archive is only downloaded here. What comes back is a wheel like any other, which is unpacked and never run.

use std::collections::BTreeMap;
use std::fs;
use std::path::PathBuf;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use secrecy::ExposeSecret;
use serde::Deserialize;
use serde::de::DeserializeOwned;

use super::base::Base;
use super::index::{Indexes, SourceDistribution};
use super::resolution::Resolution;
use super::wanted::Wanted;
use super::{Unavailable, Workshop, packages, unavailable};
use crate::python::project::{Requirement, normalized};
use crate::sandbox::{Job, Volume};
use crate::support::digest::sha256;

const BUILD: &str = include_str!("../../../sandbox-image/setup/build_wheel.py");
const SCRATCH: &str = "/build";

#[derive(Deserialize, Default)]
#[serde(default, rename_all = "kebab-case")]
struct Pyproject {
    build_system: BuildSystem,
}

#[derive(Deserialize)]
#[serde(default, rename_all = "kebab-case")]
struct BuildSystem {
    requires: Vec<String>,
    build_backend: String,
    backend_path: Vec<String>,
}

impl Default for BuildSystem {
    /// A bare `setup.py` is old, and may import what newer setuptools has dropped.
    fn default() -> Self {
        let requires = vec!["setuptools<80".into(), "wheel".into()];
        Self {
            requires,
            build_backend: "setuptools.build_meta:__legacy__".into(),
            backend_path: Vec::new(),
        }
    }
}

/// The wheel's path, or why there is none. `explanation` is uv's, and may name the version that is needed.
pub(super) async fn wheel(
    workshop: &Workshop<'_>,
    base: &Base,
    wanted: &Wanted,
    name: &str,
    explanation: &str,
) -> anyhow::Result<Result<PathBuf, String>> {
    workshop.progress.step("building packages from source");
    let uv = workshop.uv().await?;
    let public = match &uv.indexes.public {
        Some(address) => address.expose_secret().to_owned(),
        None => uv.default_index(&base.facts).await?,
    };
    let listed = uv.indexes.list(name, &public).await?;
    let Some(distribution) = choose(&listed, wanted, name, explanation) else {
        return Ok(Err("the index has no source for that version".into()));
    };
    let key = format!(
        "{} {} {name} {}",
        base.image.id,
        Indexes::fingerprint(workshop.settings),
        distribution.version
    );
    let folder = workshop.cache.folder("wheels").join(sha256(key));
    if let Some(built) = fs::read_dir(&folder).into_iter().flatten().flatten().next() {
        return Ok(Ok(built.path()));
    }
    let file = format!("source{}", distribution.ending);
    let source = workshop
        .sandbox
        .volume(BTreeMap::from([(
            file.clone(),
            uv.indexes.download(distribution).await?,
        )]))
        .await?;
    match (Build {
        workshop,
        base,
        source,
        archive: format!("/sdist/{file}"),
    })
    .run(name)
    .await
    {
        Ok((file, content)) => workshop
            .cache
            .write(&folder.join(&file), &content)
            .map(|()| Ok(folder.join(file))),
        Err(error) => Ok(Err(format!(
            "its build failed ({})",
            error.downcast::<Unavailable>()?
        ))),
    }
}

fn choose<'a>(
    listed: &'a [SourceDistribution],
    wanted: &Wanted,
    name: &str,
    explanation: &str,
) -> Option<&'a SourceDistribution> {
    let allowed = listed
        .iter()
        .filter(|source| wanted.allows(name, &source.version));
    allowed.max_by_key(|source| {
        let is_demanded = [" ", ","].iter().any(|end| {
            explanation.contains(&format!("depends on {name}=={}{end}", source.version))
        });
        let is_preferred = wanted
            .preferred
            .get(name)
            .is_some_and(|versions| versions.contains(&source.version));
        (is_demanded, is_preferred, source.version.is_stable())
    })
}

struct Build<'a> {
    workshop: &'a Workshop<'a>,
    base: &'a Base,
    source: Volume,
    archive: String,
}

impl Build<'_> {
    /// The wheel's file name and content.
    async fn run(&self, name: &str) -> anyhow::Result<(String, Vec<u8>)> {
        let text: String = self
            .step(
                self.base.job(&[]),
                &self.base.facts.executable,
                "pyproject",
                &[],
            )
            .await?;
        let BuildSystem {
            mut requires,
            build_backend,
            backend_path,
        } = toml::from_str::<Pyproject>(&text)
            .map_err(|_| failed("its pyproject.toml is not valid"))?
            .build_system;
        let backend = [vec![build_backend], backend_path].concat();
        let more: Vec<String> = self
            .step(
                self.with_tools(&requires).await?,
                "python",
                "requirements",
                &backend,
            )
            .await?;
        requires.extend(more);
        let (file, encoded): (String, String) = self
            .step(
                self.with_tools(&requires).await?,
                "python",
                "wheel",
                &backend,
            )
            .await?;

        let is_plain = file.len() < 200
            && file
                .chars()
                .all(|c| c.is_ascii_alphanumeric() || "._-+!".contains(c));
        let is_named = file.ends_with(".whl")
            && file.split('-').next().and_then(normalized).as_deref() == Some(name);
        let content = BASE64_STANDARD
            .decode(encoded)
            .ok()
            .filter(|_| is_plain && is_named);
        Ok((
            file,
            content.ok_or_else(|| failed("it made no wheel of that package"))?,
        ))
    }

    async fn with_tools(&self, requires: &[String]) -> anyhow::Result<Job> {
        let required = requires
            .iter()
            .map(|line| line.parse())
            .collect::<Result<Vec<Requirement>, _>>()
            .map_err(failed)?;
        let wanted = Wanted {
            required,
            ..Wanted::default()
        };
        let pins = self
            .workshop
            .uv()
            .await?
            .resolve(&self.base.facts, &wanted, &[])
            .await?;
        let resolution = Resolution {
            pins: pins.map_err(|_| failed("its build tools have no wheels"))?,
            ..Default::default()
        };
        Ok(packages::job(
            self.base,
            &packages::volume(self.workshop, self.base, &resolution).await?,
        ))
    }

    async fn step<T: DeserializeOwned>(
        &self,
        mut job: Job,
        python: &str,
        step: &str,
        backend: &[String],
    ) -> anyhow::Result<T> {
        job.command = [python, "-c", BUILD, step, &self.archive, SCRATCH]
            .map(String::from)
            .into();
        job.command.extend_from_slice(backend);
        job.mounts.push((self.source.clone(), "/sdist".into()));
        job.scratch.push(SCRATCH.into());
        job.env.push(("TMPDIR".into(), SCRATCH.into()));
        let exit = self.workshop.sandbox.run(&job).await?;
        serde_json::from_str(&exit.stdout)
            .ok()
            .filter(|_| exit.succeeded())
            .ok_or_else(|| failed(exit.to_string()))
    }
}

fn failed(reason: impl Into<String>) -> anyhow::Error {
    unavailable(reason, "")
}
