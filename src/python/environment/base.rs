//! The image that a test runs in: the team's own, the operator's, Python's official one, or one made here.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;
use std::time::Duration;

use super::interpreter::{self, DESCRIBE, Facts};
use super::{Workshop, local_image, unavailable};
use crate::config::settings::Settings;
use crate::crash::Crash;
use crate::python::project::{Project, minor_of, normalized};
use crate::sandbox::{Archive, Image, Job, Sandbox, SandboxError, Volume};
use crate::support::text::{printable, shorten};

pub const SUPPORTED_MINORS: RangeInclusive<u8> = 9..=15;
/// For where nothing names one version: those with wheels for the most packages, old and new, come first.
const MINORS_BY_PREFERENCE: [u8; 7] = [12, 11, 13, 10, 9, 14, 15];
const OFFICIAL_IMAGE: &str = "python:{version}-slim";
const NEVER_PULL: &str = "local";
const PULL_PAUSE: Duration = Duration::from_secs(3600);
/// How Docker passes on a registry's answer that an image is unknown or denied. Any other failure may pass.
const LASTING_ANSWERS: [&str; 8] = [
    "not found",
    "manifest unknown",
    "denied",
    "unauthorized",
    "does not exist",
    "no matching manifest",
    "invalid reference",
    "not an image's name",
];
const PASSING_ANSWERS: [&str; 3] = [
    "toomanyrequests",
    "too many requests",
    "unexpected http status: 5",
];
const COPY_RUNTIME: &str = include_str!("../../../sandbox-image/setup/copy_runtime.py");
const SETUP_MEMORY_MB: u64 = 1024;
const SETUP_TIMEOUT: Duration = Duration::from_secs(900);

#[derive(Debug, Clone)]
#[cfg_attr(test, derive(Default))]
pub struct Base {
    pub image: Image,
    /// Only a team's own image keeps its `packages` and `package_folders`.
    pub facts: Facts,
    /// The interpreter's folder again, with the bytecode that images leave out, and the path that it covers.
    runtime: Option<(Volume, String)>,
    setup_memory_mb: u64,
}

impl Base {
    pub(super) async fn prepare(
        workshop: &Workshop<'_>,
        project: &Project,
        crash: &Crash,
    ) -> anyhow::Result<Self> {
        Self::of(workshop, project.image.as_deref(), || {
            minors(project, crash)
        })
        .await
    }

    pub(super) async fn of_any_python(workshop: &Workshop<'_>) -> anyhow::Result<Self> {
        Self::of(workshop, None, || Ok(MINORS_BY_PREFERENCE.into())).await
    }

    async fn of(
        workshop: &Workshop<'_>,
        own_image: Option<&str>,
        minors: impl Fn() -> anyhow::Result<Vec<u8>>,
    ) -> anyhow::Result<Self> {
        let (name, image) = match own_image {
            Some(name) => (name, team_image(workshop, name).await?),
            None => ("the base image", first_image(workshop, &minors()?).await?),
        };
        let setup_memory_mb = SETUP_MEMORY_MB.min(workshop.sandbox.memory_ceiling_mb());
        let mut base = Self {
            image,
            facts: Facts::default(),
            runtime: None,
            setup_memory_mb,
        };
        base.facts = base.describe(workshop, name).await?;
        if own_image.is_none() {
            base.facts.packages.clear();
            base.facts.package_folders.clear();
            base.runtime = Some(base.runtime_volume(workshop).await?);
        }
        Ok(base)
    }

    pub fn runtime(&self) -> String {
        format!(
            "{} {}",
            self.facts.implementation,
            self.facts.full_version()
        )
    }

    pub fn own_packages(&self) -> &BTreeMap<String, String> {
        &self.facts.packages
    }

    /// A job in this image, with limits that suit setting things up.
    pub fn job(&self, command: &[&str]) -> Job {
        let env = [("HOME", "/tmp"), ("TZ", "UTC"), ("LANG", "C.UTF-8")];
        Job {
            image: self.image.id.clone(),
            mounts: self.runtime.iter().cloned().collect(),
            scratch: self.image.volumes.clone(),
            command: command.iter().map(ToString::to_string).collect(),
            env: env.map(|(name, value)| (name.into(), value.into())).into(),
            workdir: "/".into(),
            memory_mb: self.setup_memory_mb,
            timeout: SETUP_TIMEOUT,
        }
    }

    async fn describe(&self, workshop: &Workshop<'_>, name: &str) -> anyhow::Result<Facts> {
        let key = format!("facts {} {DESCRIBE}", self.image.id);
        if let Some(facts) = workshop.cache.get(&key, Duration::MAX) {
            return Ok(facts);
        }
        let unusable = |problem: String| {
            let message = format!("{name} has no usable Python: {problem}");
            unavailable(
                message,
                format!(
                    "use an image with Python {} as `python3` on its PATH, readable by any user",
                    supported_pythons()
                ),
            )
        };
        let job = Job {
            timeout: Duration::from_secs(120),
            ..self.job(&["python3", "-I", "-c", DESCRIBE])
        };
        let exit = match workshop.sandbox.run(&job).await {
            Err(SandboxError::NotStarted(reason)) => return Err(unusable(reason)),
            exit => exit?,
        };
        let printed = exit.stdout.lines().last().unwrap_or_default();
        let mut facts: Facts =
            serde_json::from_str(printed).map_err(|_| unusable(exit.to_string()))?;
        if !SUPPORTED_MINORS.contains(&facts.minor()) || !facts.executable.starts_with('/') {
            return Err(unusable(format!("it has {}", facts.full_version())));
        }
        facts.packages = facts
            .packages
            .into_iter()
            .filter_map(|(name, version)| Some((normalized(&name)?, version)))
            .collect();
        workshop.cache.put(&key, &facts)?;
        Ok(facts)
    }

    async fn runtime_volume(&self, workshop: &Workshop<'_>) -> anyhow::Result<(Volume, String)> {
        let Facts {
            prefix,
            stdlib,
            executable,
            ..
        } = &self.facts;
        // A system's interpreter shares its prefix with everything else.
        let folder = if ["/", "/usr"].contains(&prefix.as_str()) {
            stdlib
        } else {
            prefix
        };
        let key = format!("runtime {} {COPY_RUNTIME}", self.image.id);
        if let Some(volume) = workshop.sandbox.find_volume(&key).await? {
            return Ok((volume, folder.clone()));
        }
        workshop.progress.step("compiling the standard library");
        let _turn = workshop.cache.turn(&key).await?;
        let job = self.job(&[
            executable,
            "-I",
            "-S",
            "-c",
            COPY_RUNTIME,
            folder,
            stdlib,
            "/volume",
        ]);
        let volume = match workshop.sandbox.find_volume(&key).await? {
            Some(volume) => volume,
            None => {
                workshop
                    .sandbox
                    .fill_volume(&key, Archive::writable()?, Some((&job, "/volume")))
                    .await?
            }
        };
        Ok((volume, folder.clone()))
    }
}

/// The minor versions that would do, best first.
fn minors(project: &Project, crash: &Crash) -> anyhow::Result<Vec<u8>> {
    let recorded = crash
        .runtime_version
        .as_deref()
        .filter(|version| version.starts_with(|c: char| c.is_ascii_digit()));
    let (allowed, named) = match (&project.python, recorded) {
        (Some(python), _) if python.is_override || recorded.is_none() => {
            (python.minors.clone(), python.version.as_str())
        }
        (_, Some(version)) => (minor_of(version).into_iter().collect(), version),
        (_, None) => (MINORS_BY_PREFERENCE.to_vec(), ""),
    };
    let minors: Vec<u8> = MINORS_BY_PREFERENCE
        .into_iter()
        .filter(|minor| allowed.contains(minor))
        .collect();
    if minors.is_empty() {
        return Err(unavailable(
            format!(
                "the service runs on Python {}, and crashcase supports {}",
                shorten(&printable(named), 40),
                supported_pythons()
            ),
            "if the code also runs on one of those, name it in crashcase.toml, such as `python = \"3.12\"`",
        ));
    }
    Ok(minors)
}

async fn team_image(workshop: &Workshop<'_>, name: &str) -> anyhow::Result<Image> {
    match fetch(workshop, name).await {
        Err(error) if is_lasting(&error) => Err(unavailable(
            printable(&error.to_string()),
            "correct `image` in crashcase.toml, or `docker pull` it where crashcase runs if it needs a sign-in",
        )),
        image => Ok(image?),
    }
}

fn is_lasting(error: &SandboxError) -> bool {
    let SandboxError::Pull { reason, .. } = error else {
        return false;
    };
    let says = |answers: &[&str]| {
        answers
            .iter()
            .any(|words| reason.to_lowercase().contains(words))
    };
    says(&LASTING_ANSWERS) && !says(&PASSING_ANSWERS)
}

async fn fetch(workshop: &Workshop<'_>, name: &str) -> Result<Image, SandboxError> {
    if let Some(image) = workshop.sandbox.image(name).await? {
        return Ok(image);
    }
    workshop.progress.step("pulling the image");
    workshop.sandbox.pull(name).await
}

async fn first_image(workshop: &Workshop<'_>, minors: &[u8]) -> anyhow::Result<Image> {
    let mut outage = None;
    for minor in minors {
        match image_for(workshop, *minor).await {
            Ok(Some(image)) => return Ok(image),
            Ok(None) => {}
            Err(error) if workshop.settings.base_image.is_none() && error.is::<SandboxError>() => {
                outage.get_or_insert(error);
            }
            Err(error) => return Err(error),
        }
    }
    let version = format!("3.{}", minors[0]);
    if let Some(error) = outage {
        return Err(error.context(format!(
            "Python {version} is not on this machine, and no image of it could be had"
        )));
    }
    Err(unavailable(
        format!("Python {version} is not on this machine, and no image of it could be pulled"),
        format!(
            "install it (`pyenv install {version}` or `uv python install {version}`), or set CRASHCASE_BASE_IMAGE"
        ),
    ))
}

async fn image_for(workshop: &Workshop<'_>, minor: u8) -> anyhow::Result<Option<Image>> {
    if let Some(image) = present_image(workshop.sandbox, workshop.settings, minor).await? {
        return Ok(Some(image));
    }
    let tag = local_image::tag(minor);
    let _turn = workshop.cache.turn(&tag).await?;
    if let Some(image) = present_image(workshop.sandbox, workshop.settings, minor).await? {
        return Ok(Some(image));
    }
    let local = interpreter::find(minor)
        .await
        .filter(|_| cfg!(target_os = "linux"));
    if let Some(name) = pulled_name(workshop.settings, minor) {
        // The operator's choice is never replaced by another.
        if workshop.settings.base_image.is_some() {
            return Ok(Some(fetch(workshop, &name).await?));
        }
        if let Some(image) = pull_unless_failed_lately(workshop, &name, local.is_some()).await? {
            return Ok(Some(image));
        }
    }
    let Some(facts) = local else { return Ok(None) };
    workshop.progress.step("building the image");
    Ok(Some(
        local_image::build(workshop.sandbox, facts, &tag).await?,
    ))
}

/// With no other way to an image, a failure that may pass is an error, and the registry is asked again next time.
pub(super) async fn pull_unless_failed_lately(
    workshop: &Workshop<'_>,
    name: &str,
    has_other_way: bool,
) -> anyhow::Result<Option<Image>> {
    let key = format!("failed pull {name}");
    let is_settled = |reason: &String| {
        has_other_way
            || is_lasting(&SandboxError::Pull {
                image: name.into(),
                reason: reason.clone(),
            })
    };
    if workshop
        .cache
        .get::<String>(&key, PULL_PAUSE)
        .is_some_and(|reason| is_settled(&reason))
    {
        return Ok(None);
    }
    match fetch(workshop, name).await {
        Err(SandboxError::Pull { reason, .. }) if is_settled(&reason) => {
            workshop.cache.put(&key, &reason).map(|()| None)
        }
        image => Ok(Some(image?)),
    }
}

/// An image that Docker already has is kept, so that evidence names the same one from run to run.
async fn present_image(
    sandbox: &Sandbox,
    settings: &Settings,
    minor: u8,
) -> Result<Option<Image>, SandboxError> {
    if matches!(settings.base_image.as_deref(), None | Some(NEVER_PULL))
        && let Some(image) = sandbox.image(&local_image::tag(minor)).await?
    {
        return Ok(Some(image));
    }
    match pulled_name(settings, minor) {
        Some(name) => sandbox.image(&name).await,
        None => Ok(None),
    }
}

fn pulled_name(settings: &Settings, minor: u8) -> Option<String> {
    let pattern = settings.base_image.as_deref().unwrap_or(OFFICIAL_IMAGE);
    (pattern != NEVER_PULL).then(|| pattern.replace("{version}", &format!("3.{minor}")))
}

/// The versions, such as `3.12`, that tests can run on without a registry.
pub async fn available_pythons(sandbox: Option<&Sandbox>, settings: &Settings) -> Vec<String> {
    let mut versions = Vec::new();
    for minor in SUPPORTED_MINORS {
        let has_image = match sandbox {
            Some(sandbox) => matches!(present_image(sandbox, settings, minor).await, Ok(Some(_))),
            None => false,
        };
        if has_image || interpreter::find(minor).await.is_some() {
            versions.push(format!("3.{minor}"));
        }
    }
    versions
}

/// Such as `3.9 to 3.15`.
pub fn supported_pythons() -> String {
    format!(
        "3.{} to 3.{}",
        SUPPORTED_MINORS.start(),
        SUPPORTED_MINORS.end()
    )
}
