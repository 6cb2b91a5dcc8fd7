//! Files to and from a zip, in memory. Nothing is ever unpacked onto a disk.

use std::io::{Cursor, Read, Write};

use anyhow::{Context, ensure};
use zip::write::SimpleFileOptions;
use zip::{CompressionMethod, ZipArchive, ZipWriter};

use super::Files;

/// Of all files together, unpacked.
pub const MAX_BYTES: usize = 1 << 30;
const END_OF_DIRECTORY: &[u8] = b"PK\x05\x06";

pub fn is_zip(bytes: &[u8]) -> bool {
    bytes.starts_with(b"PK")
}

pub fn write(files: &Files) -> anyhow::Result<Vec<u8>> {
    let mut zip = ZipWriter::new(Cursor::new(Vec::new()));
    for (path, content) in files {
        zip.start_file(
            path,
            SimpleFileOptions::default().compression_method(CompressionMethod::Deflated),
        )?;
        zip.write_all(content)?;
    }
    Ok(zip.finish()?.into_inner())
}

pub fn read(bytes: &[u8]) -> anyhow::Result<Files> {
    let mut zip = ZipArchive::new(Cursor::new(bytes)).context("it is not a whole zip")?;
    // Of two files with one name, the reader shows only one, and another program may unpack the other.
    let is_unique =
        listed(bytes).is_some_and(|listed| listed == u16::MAX || usize::from(listed) == zip.len());
    ensure!(is_unique, "it holds two files of one name");
    let (mut files, mut room) = (Files::new(), MAX_BYTES);
    for index in 0..zip.len() {
        let mut file = zip.by_index(index).context("it is not a whole zip")?;
        let (path, mut content) = (
            String::from_utf8_lossy(file.name_raw()).into_owned(),
            Vec::new(),
        );
        let read = file
            .by_ref()
            .take(room as u64 + 1)
            .read_to_end(&mut content);
        let length = read.with_context(|| format!("`{path}` is damaged"))?;
        room = room
            .checked_sub(length)
            .with_context(|| format!("it unpacks to over {} MB", MAX_BYTES >> 20))?;
        if !file.is_dir() {
            files.insert(path, content);
        }
    }
    Ok(files)
}

/// How many files the zip says that it has; the largest number stands for more.
fn listed(bytes: &[u8]) -> Option<u16> {
    let end = bytes
        .windows(END_OF_DIRECTORY.len())
        .rposition(|window| window == END_OF_DIRECTORY)?;
    Some(u16::from_le_bytes(
        bytes.get(end + 10..end + 12)?.try_into().ok()?,
    ))
}
