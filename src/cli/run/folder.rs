//! The folder that a run writes into where the user names none.

use std::fs;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

use crate::cli::Failure;
use crate::cli::output::unusable;

/// Hidden, so that pytest does not collect a bundle's tests.
pub const HOME: &str = ".crashcase";

/// The first of `.crashcase/run-1`, `run-2` and so on that is free. Git is told to ignore them.
pub fn fresh() -> Result<PathBuf, Failure> {
    let home = Path::new(HOME);
    let create = || {
        fs::create_dir_all(home)?;
        match fs::File::create_new(home.join(".gitignore")) {
            Err(error) if error.kind() == ErrorKind::AlreadyExists => {}
            file => io::Write::write_all(&mut file?, b"*\n")?,
        }
        let mut number = numbers_in(home).max().unwrap_or(0);
        loop {
            number += 1;
            let folder = home.join(format!("run-{number}"));
            match fs::create_dir(&folder) {
                Err(error) if error.kind() == ErrorKind::AlreadyExists => {}
                created => return created.map(|()| folder),
            }
        }
    };
    create().map_err(|error| unusable(home, error))
}

pub fn numbers_in(home: &Path) -> impl Iterator<Item = u64> {
    let entries = fs::read_dir(home).into_iter().flatten().flatten();
    entries.filter_map(|entry| {
        entry
            .file_name()
            .to_str()?
            .strip_prefix("run-")?
            .parse::<u32>()
            .ok()
            .map(u64::from)
    })
}
