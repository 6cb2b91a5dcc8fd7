//! One file that the user named.

use std::fs;
use std::io::{self, ErrorKind, Write};
use std::path::{Path, PathBuf};

use anyhow::anyhow;

use super::{parent, plain_content, staged};
use crate::cli::Failure;

pub struct OutputFile {
    path: PathBuf,
    is_earlier_output: fn(&[u8]) -> bool,
}

enum Occupant {
    Nothing,
    EarlierOutput,
    /// A pipe, a terminal, or an empty file such as `mktemp` makes. Writing to it loses nothing.
    Sink,
}

impl OutputFile {
    /// Fails now, and not after the work, if the file could not be written.
    pub fn reserve(path: &Path, is_earlier_output: fn(&[u8]) -> bool) -> Result<Self, Failure> {
        let file = Self {
            path: path.to_owned(),
            is_earlier_output,
        };
        if !matches!(file.occupant()?, Occupant::Sink) {
            tempfile::tempfile_in(parent(path)).map_err(|error| file.unwritable(error))?;
        }
        Ok(file)
    }

    pub fn write(&self, content: &[u8]) -> Result<(), Failure> {
        let path = &self.path;
        let written = match self.occupant()? {
            Occupant::Sink => fs::File::options()
                .append(true)
                .open(path)
                .and_then(|mut sink| sink.write_all(content)),
            Occupant::Nothing => {
                staged(path, content).and_then(|file| Ok(file.persist_noclobber(path).map(drop)?))
            }
            Occupant::EarlierOutput => {
                staged(path, content).and_then(|file| Ok(file.persist(path).map(drop)?))
            }
        };
        written.map_err(|error| self.unwritable(error))
    }

    fn occupant(&self) -> Result<Occupant, Failure> {
        let facts = match self.path.symlink_metadata() {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(Occupant::Nothing),
            facts => facts.map_err(|error| self.unwritable(error))?,
        };
        // `/dev/stdout` is a link, and may lead to a file that the shell has opened.
        let is_descriptor =
            self.path.starts_with("/dev/fd") || self.path == Path::new("/dev/stdout");
        let is_stream = self
            .path
            .metadata()
            .is_ok_and(|target| !target.is_file() && !target.is_dir());
        if is_descriptor || is_stream || facts.is_file() && facts.len() == 0 {
            return Ok(Occupant::Sink);
        }
        match plain_content(&self.path) {
            Some(content) if (self.is_earlier_output)(&content) => Ok(Occupant::EarlierOutput),
            _ => Err(Failure::input(anyhow!(
                "`{}` is in the way: it is not what this command wrote earlier",
                self.path.display()
            ))
            .hint("move it away, or name another file")),
        }
    }

    fn unwritable(&self, error: io::Error) -> Failure {
        Failure::input(anyhow!(error).context(format!("could not write `{}`", self.path.display())))
    }
}
