//! Reads a file that the user names.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use anyhow::{Context, anyhow};

use super::Failure;

/// `-` is standard input.
pub fn open(path: &Path) -> Result<Box<dyn Read>, Failure> {
    if path == Path::new("-") {
        return Ok(Box::new(std::io::stdin()));
    }
    Ok(Box::new(
        File::open(path)
            .with_context(|| unreadable(path))
            .map_err(Failure::input)?,
    ))
}

/// Reading stops at the limit, so an endless stream is an error too.
pub fn read(path: &Path, limit_bytes: usize) -> Result<Vec<u8>, Failure> {
    let mut bytes = Vec::new();
    let outcome = open(path)?
        .take(limit_bytes as u64 + 1)
        .read_to_end(&mut bytes);
    outcome
        .with_context(|| unreadable(path))
        .map_err(Failure::input)?;
    if bytes.len() > limit_bytes {
        let limit = limit_bytes >> 20;
        return Err(Failure::input(anyhow!(
            "`{}` is larger than the limit of {limit} MB",
            path.display()
        )));
    }
    Ok(bytes)
}

fn unreadable(path: &Path) -> String {
    format!("could not read `{}`", path.display())
}
