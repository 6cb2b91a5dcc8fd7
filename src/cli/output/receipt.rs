//! The digests of what was written into a folder, in the form that `sha256sum` prints.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::{fs, io};

use super::{in_the_way, plain_content, staged};
use crate::cli::Failure;
use crate::support::digest::sha256;

const NAME: &str = ".crashcase-files";
const HEADING: &str =
    "# Written by crashcase, which replaces these files only while they have these digests.\n";

pub struct Receipt {
    path: PathBuf,
    /// By path from the folder.
    digests: BTreeMap<String, String>,
}

impl Receipt {
    /// Empty where the folder has none.
    pub fn read(folder: &Path) -> Result<Self, Failure> {
        let mut receipt = Self {
            path: folder.join(NAME),
            digests: BTreeMap::new(),
        };
        if receipt.path.symlink_metadata().is_ok() {
            let text =
                plain_content(&receipt.path).and_then(|content| String::from_utf8(content).ok());
            let lines = text.as_deref().and_then(|text| text.strip_prefix(HEADING));
            let entries = lines.ok_or_else(|| in_the_way(&receipt.path))?.lines();
            let entries = entries.filter_map(|line| line.split_once("  "));
            receipt.digests = entries
                .map(|(digest, name)| (name.to_owned(), digest.to_owned()))
                .collect();
        }
        Ok(receipt)
    }

    pub fn add(&mut self, name: &str, content: &[u8]) {
        self.digests.insert(on_one_line(name), sha256(content));
    }

    /// Absent for a name that it does not list.
    pub fn agrees(&self, name: &str, content: &[u8]) -> Option<bool> {
        self.digests
            .get(&on_one_line(name))
            .map(|digest| *digest == sha256(content))
    }

    pub fn lists_any_in(&self, folder: &str) -> bool {
        self.digests
            .keys()
            .any(|name| Path::new(name).starts_with(folder))
    }

    /// A file, or a folder with all that is in it.
    pub fn forget(&mut self, gone: &str) {
        self.digests
            .retain(|name, _| !Path::new(name).starts_with(gone));
    }

    pub fn save(&self) -> io::Result<()> {
        if self.digests.is_empty() {
            return if self.path.exists() {
                fs::remove_file(&self.path)
            } else {
                Ok(())
            };
        }
        let lines: String = self
            .digests
            .iter()
            .map(|(name, digest)| format!("{digest}  {name}\n"))
            .collect();
        staged(&self.path, format!("{HEADING}{lines}").as_bytes())?.persist(&self.path)?;
        Ok(())
    }
}

fn on_one_line(name: &str) -> String {
    name.replace('\n', r"\n").replace('\r', r"\r")
}
