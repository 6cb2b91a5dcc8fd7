//! An image made from this machine's interpreter, for where no registry can be reached.
//!
//! It holds no bytecode and no time stamp of this machine, so the same interpreter gives the same image.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use anyhow::Context;

use super::interpreter::Facts;
use crate::config::tools;
use crate::sandbox::{Archive, Image, Sandbox};

/// Raised whenever the recipe changes, so that older images are not taken for this one.
const RECIPE: u32 = 2;
pub const NAME: &str = "crashcase-python";
/// `initdb` starts its helpers through it.
const SHELL: &str = "/bin/sh";
const LIBRARY_FOLDER: &str = "usr/local/lib";
const CERTIFICATES: &str = "etc/ssl/certs/ca-certificates.crt";
const ENV: [&str; 3] = [
    "PATH=/usr/local/bin",
    "LD_LIBRARY_PATH=/usr/local/lib",
    "SSL_CERT_FILE=/etc/ssl/certs/ca-certificates.crt",
];
/// What a manylinux wheel may expect of any system, and what glibc loads by itself.
const SYSTEM_LIBRARIES: [&str; 13] = [
    "libstdc++.so.6",
    "libgcc_s.so.1",
    "libatomic.so.1",
    "libm.so.6",
    "libmvec.so.1",
    "libdl.so.2",
    "librt.so.1",
    "libpthread.so.0",
    "libutil.so.1",
    "libresolv.so.2",
    "libz.so.1",
    "libexpat.so.1",
    "libnss_files.so.2",
];
const UNUSED_IN_STDLIB: [&str; 7] = [
    "site-packages",
    "dist-packages",
    "test",
    "idlelib",
    "turtledemo",
    "ensurepip",
    "sitecustomize.py",
];
const TEXT_FILES: [(&str, &str); 4] = [
    (
        "etc/passwd",
        "root:x:0:0::/:/sbin/nologin\nnobody:x:65534:65534:nobody:/tmp:/sbin/nologin\n",
    ),
    ("etc/group", "root:x:0:\nnogroup:x:65534:\n"),
    (
        "etc/nsswitch.conf",
        "passwd: files\ngroup: files\nhosts: files\n",
    ),
    ("etc/hosts", "127.0.0.1 localhost\n::1 localhost\n"),
];

pub fn tag(minor: u8) -> String {
    format!("{NAME}:3.{minor}-local{RECIPE}")
}

pub async fn build(sandbox: &Sandbox, facts: Facts, tag: &str) -> anyhow::Result<Image> {
    let context = format!("could not make an image from `{}`", facts.executable);
    let libraries = libraries(&facts).await.context(context.clone())?;
    let files = tokio::task::spawn_blocking(move || files(&facts, &libraries))
        .await?
        .context(context)?;
    Ok(sandbox.assemble(tag, files, &ENV).await?)
}

fn files(facts: &Facts, libraries: &BTreeMap<PathBuf, PathBuf>) -> anyhow::Result<Archive> {
    let mut archive = Archive::new()?;
    // Python finds its standard library from where its program is, so the two can move together.
    let name = format!("python3.{}", facts.minor());
    archive.copy(format!("usr/local/bin/{name}"), facts.executable.as_ref())?;
    archive.link("usr/local/bin/python3", &name)?;
    archive.link("usr/local/bin/python", &name)?;
    archive.copy(&SHELL[1..], SHELL.as_ref())?;
    let stdlib = Path::new(&facts.stdlib);
    let moved = Path::new("usr/local").join(
        stdlib
            .strip_prefix(&facts.prefix)
            .context("it is not laid out as usual")?,
    );
    archive.copy_folder(&moved, stdlib, &|path| {
        let name = name_of(path);
        let is_unused = path.parent() == Some(stdlib)
            && (UNUSED_IN_STDLIB.contains(&name) || name.starts_with("config-"));
        !is_unused && is_kept(name)
    })?;
    for (inside, source) in libraries {
        archive.copy(inside, source)?;
    }

    let is_zone = |path: &Path| !["posix", "right", "localtime"].contains(&name_of(path));
    for folder in [
        "/usr/share/zoneinfo",
        "/usr/lib/locale/C.utf8",
        "/usr/lib/locale/C.UTF-8",
    ]
    .map(Path::new)
    {
        if folder.is_dir() {
            archive.copy_folder(folder.strip_prefix("/")?, folder, &is_zone)?;
        }
    }
    let bundles = [
        "/etc/ssl/certs/ca-certificates.crt",
        "/etc/pki/tls/certs/ca-bundle.crt",
        "/etc/ssl/cert.pem",
    ];
    if let Some(bundle) = bundles
        .map(Path::new)
        .into_iter()
        .find(|bundle| bundle.is_file())
    {
        archive.copy(CERTIFICATES, bundle)?;
    }
    for (path, text) in TEXT_FILES {
        archive.file(path, text.as_bytes(), false)?;
    }
    archive.folder("tmp")?;
    Ok(archive)
}

fn is_kept(name: &str) -> bool {
    name != "__pycache__" && !name.starts_with("_tkinter") && !name.starts_with("_test")
}

fn name_of(path: &Path) -> &str {
    path.file_name()
        .and_then(|name| name.to_str())
        .unwrap_or_default()
}

/// The shared libraries to copy, by their paths in the image.
async fn libraries(facts: &Facts) -> anyhow::Result<BTreeMap<PathBuf, PathBuf>> {
    let modules = fs::read_dir(Path::new(&facts.stdlib).join("lib-dynload"))
        .into_iter()
        .flatten()
        .flatten();
    let modules = modules
        .map(|entry| entry.path())
        .filter(|path| is_kept(name_of(path)) && name_of(path).ends_with(".so"));
    let mut programs: Vec<PathBuf> = modules
        .chain([facts.executable.clone().into(), SHELL.into()])
        .collect();
    programs.sort();
    let listing = tools::output(tools::command("ldd").args(programs))
        .await?
        .stdout;
    let mut libraries = parse_ldd(&String::from_utf8_lossy(&listing));

    let inside = |name: &str| Path::new(LIBRARY_FOLDER).join(name);
    let system_folder = libraries
        .get(&inside("libc.so.6"))
        .and_then(|libc| Some(libc.parent()?.to_owned()));
    for source in system_folder
        .iter()
        .flat_map(|folder| SYSTEM_LIBRARIES.map(|name| folder.join(name)))
    {
        if source.is_file() {
            libraries.entry(inside(name_of(&source))).or_insert(source);
        }
    }
    Ok(libraries)
}

/// `name => /path (address)` is a library. A bare `/path (address)` is the loader, which must stay where it is, or a
/// library that the program names by its own folder.
fn parse_ldd(listing: &str) -> BTreeMap<PathBuf, PathBuf> {
    let found = listing.lines().filter_map(|line| {
        let entry = line.trim().rsplit_once(" (0x")?.0;
        let (name, path) = entry.split_once(" => ").unwrap_or((entry, entry));
        let file = name_of(Path::new(name));
        let inside = match name.strip_prefix('/') {
            Some(loader) if file.starts_with("ld") => PathBuf::from(loader),
            _ => Path::new(LIBRARY_FOLDER).join(file),
        };
        path.starts_with('/').then(|| (inside, PathBuf::from(path)))
    });
    found.collect()
}
