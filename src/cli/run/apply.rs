//! Writes the test into the working tree, and never over anything.

use std::fs;
use std::io::{ErrorKind, Write};
use std::path::Path;

use anyhow::anyhow;

use crate::cli::Failure;
use crate::pipeline::Proposal;

/// A file that already is this very test counts as written.
pub fn write(root: &Path, proposal: &Proposal) -> Result<(), Failure> {
    let (name, path) = (&proposal.test_path, root.join(&proposal.test_path));
    let refuse = |problem: String, hint| {
        Err(Failure::input(anyhow!("the test was not applied: {problem}")).hint(hint))
    };
    if let Some(link) = Path::new(name)
        .ancestors()
        .find(|part| root.join(part).is_symlink())
    {
        return refuse(
            format!("`{}` is a link", link.display()),
            "take the test from test.patch",
        );
    }
    let created = fs::create_dir_all(path.parent().unwrap_or(root))
        .and_then(|()| fs::File::create_new(&path));
    match created.and_then(|mut file| file.write_all(proposal.test_source.as_bytes())) {
        Ok(()) => Ok(()),
        Err(_)
            if fs::read(&path).is_ok_and(|content| content == proposal.test_source.as_bytes()) =>
        {
            Ok(())
        }
        Err(error) if error.kind() == ErrorKind::AlreadyExists => refuse(
            format!("`{name}` already exists, with other content"),
            "rename that file, or commit it, and run again",
        ),
        Err(error) => refuse(
            format!("could not write `{name}`: {error}"),
            "check that you may write to the repository",
        ),
    }
}
