//! Writes where the user points, and never over anything that crashcase did not write.

mod earlier;
mod file;
mod folder;
mod receipt;

use std::io::{self, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use anyhow::anyhow;

use super::Failure;
pub use file::OutputFile;
pub use folder::{Leftovers, create, of_crash, write, write_bundle};

pub const MODEL_FILE_NAMES: [&str; 2] = ["model_test.patch", "advice.json"];

pub fn in_the_way(path: &Path) -> Failure {
    Failure::input(anyhow!(
        "`{}` is in the way: crashcase did not write it, or it was changed since",
        path.display()
    ))
    .hint("move it away, or choose another place to write to")
}

pub fn unusable(folder: &Path, error: io::Error) -> Failure {
    Failure::input(anyhow!(error).context(format!("could not write into `{}`", folder.display())))
        .hint("give --out a folder that you may write to")
}

/// A file beside `path`, to be renamed once it is whole.
fn staged(path: &Path, content: &[u8]) -> io::Result<tempfile::NamedTempFile> {
    let mut file = tempfile::Builder::new()
        .permissions(PermissionsExt::from_mode(0o666))
        .tempfile_in(parent(path))?;
    file.write_all(content)?;
    Ok(file)
}

fn parent(path: &Path) -> &Path {
    path.parent()
        .filter(|folder| !folder.as_os_str().is_empty())
        .unwrap_or(Path::new("."))
}

/// Absent for a link, a folder or a device, and for more than crashcase ever writes.
fn plain_content(path: &Path) -> Option<Vec<u8>> {
    let facts = path.symlink_metadata().ok()?;
    (facts.is_file() && facts.len() <= 2 << 30).then(|| std::fs::read(path).ok())?
}
