//! The packages as a virtual environment in a volume. They are unpacked outside the sandbox and compiled inside it.

use std::path::Path;

use super::Workshop;
use super::base::Base;
use super::index::Indexes;
use super::interpreter::Facts;
use super::resolution::Resolution;
use crate::sandbox::{Archive, Job, Volume};

pub const PATH: &str = "/opt/crashcase-venv";
const COMPILE: &str = include_str!("../../../sandbox-image/setup/compile_packages.py");

/// A job that has these packages, and `python` on its path.
pub fn job(base: &Base, packages: &Volume) -> Job {
    let mut job = base.job(&[]);
    job.mounts.push((packages.clone(), PATH.into()));
    let own = super::distributions::PATH;
    job.env.push((
        "PATH".into(),
        format!(
            "{PATH}/bin:{own}/bin:/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin"
        ),
    ));
    job
}

pub(super) async fn volume(
    workshop: &Workshop<'_>,
    base: &Base,
    resolution: &Resolution,
) -> anyhow::Result<Volume> {
    let Resolution { pins, built, .. } = resolution;
    let built_from: Vec<_> = built
        .iter()
        .filter_map(|wheel| wheel.parent()?.file_name())
        .collect();
    let indexes = Indexes::fingerprint(workshop.settings);
    let key = format!(
        "packages {} {indexes} {pins:?} {built_from:?} {COMPILE}",
        base.image.id
    );
    if let Some(volume) = workshop.sandbox.find_volume(&key).await? {
        return Ok(volume);
    }
    workshop.progress.step("installing packages");
    let _turn = workshop.cache.turn(&key).await?;
    if let Some(volume) = workshop.sandbox.find_volume(&key).await? {
        return Ok(volume);
    }
    // Beside uv's cache, so that files are linked and not copied.
    let scratch = tempfile::tempdir_in(workshop.cache.folder(""))?;
    let unpacked = workshop
        .uv()
        .await?
        .unpack(&base.facts, pins, built, scratch.path())
        .await?;
    let facts = base.facts.clone();
    let archive = tokio::task::spawn_blocking(move || {
        let archive = virtual_environment(&facts, &unpacked);
        drop(scratch);
        archive
    });
    let (folder, python) = (
        format!("{PATH}/{}", site_packages(&base.facts)),
        format!("{PATH}/bin/python"),
    );
    let compile = base.job(&[
        &base.facts.executable,
        "-I",
        "-S",
        "-c",
        COMPILE,
        &folder,
        &python,
    ]);
    Ok(workshop
        .sandbox
        .fill_volume(&key, archive.await??, Some((&compile, PATH)))
        .await?)
}

fn site_packages(facts: &Facts) -> String {
    format!("lib/python3.{}/site-packages", facts.minor())
}

fn virtual_environment(facts: &Facts, unpacked: &Path) -> std::io::Result<Archive> {
    let mut archive = Archive::writable()?;
    let home = Path::new(&facts.executable)
        .parent()
        .unwrap_or(Path::new("/"))
        .display();
    archive.file(
        "pyvenv.cfg",
        format!("home = {home}\ninclude-system-site-packages = false\n").as_bytes(),
        false,
    )?;
    archive.link("bin/python", &facts.executable)?;
    archive.link("bin/python3", &facts.executable)?;

    let site = site_packages(facts);
    // The scripts in `bin` name this machine's interpreter.
    let is_uvs = |path: &Path| path == unpacked.join("bin") || path == unpacked.join(".lock");
    archive.copy_folder(site.as_ref(), unpacked, &|path| !is_uvs(path))?;
    if !facts.package_folders.is_empty() {
        let add = |folder| {
            format!(
                "import site; site.addsitedir({})\n",
                serde_json::Value::from(folder)
            )
        };
        let lines: String = facts
            .package_folders
            .iter()
            .map(|folder| add(folder.as_str()))
            .collect();
        archive.file(
            format!("{site}/image-packages.pth"),
            lines.as_bytes(),
            false,
        )?;
    }
    Ok(archive)
}
