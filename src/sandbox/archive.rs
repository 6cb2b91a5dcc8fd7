//! A tar file on its way to the engine. Times, owners and modes are fixed, so the same files give the same bytes.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io::{self, BufWriter, Read, Seek};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use bytes::Bytes;
use futures_util::Stream;
use tar::{EntryType, Header};
use tokio_util::io::ReaderStream;

use super::restrictions::NOBODY;

/// 2020-01-01. Zip files, which a build may make from these files, cannot date from before 1980.
const MODIFIED: u64 = 1_577_836_800;
const CHUNK_BYTES: usize = 1 << 20;

/// Paths are relative, and folders are made as they are needed.
pub struct Archive {
    builder: tar::Builder<BufWriter<File>>,
    folders: BTreeSet<PathBuf>,
    owner: u64,
}

impl Archive {
    /// Files that belong to root.
    pub fn new() -> io::Result<Self> {
        let builder =
            tar::Builder::new(BufWriter::with_capacity(CHUNK_BYTES, tempfile::tempfile()?));
        Ok(Self {
            builder,
            folders: BTreeSet::new(),
            owner: 0,
        })
    }

    /// Files that the job which finishes a volume may change.
    pub fn writable() -> io::Result<Self> {
        Ok(Self {
            owner: NOBODY,
            ..Self::new()?
        })
    }

    pub fn file(
        &mut self,
        path: impl AsRef<Path>,
        content: &[u8],
        executable: bool,
    ) -> io::Result<()> {
        self.stream(path.as_ref(), content, content.len() as u64, executable)
    }

    /// Copies a file of this machine, following links.
    pub fn copy(&mut self, path: impl AsRef<Path>, source: &Path) -> io::Result<()> {
        let file = File::open(source)?;
        let metadata = file.metadata()?;
        self.stream(
            path.as_ref(),
            file.take(metadata.len()),
            metadata.len(),
            metadata.permissions().mode() & 0o100 != 0,
        )
    }

    /// Copies what `keep` accepts of a folder. Links to files are followed; all other links are left out.
    pub fn copy_folder(
        &mut self,
        path: &Path,
        source: &Path,
        keep: &dyn Fn(&Path) -> bool,
    ) -> io::Result<()> {
        self.folder(path)?;
        let mut entries = fs::read_dir(source)?.collect::<io::Result<Vec<_>>>()?;
        entries.sort_by_key(fs::DirEntry::file_name);
        for entry in entries.into_iter().filter(|entry| keep(&entry.path())) {
            let target = path.join(entry.file_name());
            if entry.file_type()?.is_dir() {
                self.copy_folder(&target, &entry.path(), keep)?;
            } else if entry.path().is_file() {
                self.copy(target, &entry.path())?;
            }
        }
        Ok(())
    }

    pub fn link(&mut self, path: impl AsRef<Path>, target: impl AsRef<Path>) -> io::Result<()> {
        self.parent_of(path.as_ref())?;
        let mut header = self.header(EntryType::Symlink, 0o777, 0);
        self.builder.append_link(&mut header, path, target)
    }

    pub fn folder(&mut self, path: impl AsRef<Path>) -> io::Result<()> {
        let path = path.as_ref();
        if path.as_os_str().is_empty() || !self.folders.insert(path.to_owned()) {
            return Ok(());
        }
        self.parent_of(path)?;
        let mut header = self.header(EntryType::Directory, 0o755, 0);
        self.builder.append_data(&mut header, path, io::empty())
    }

    pub(super) fn stream(
        &mut self,
        path: &Path,
        content: impl Read,
        size: u64,
        executable: bool,
    ) -> io::Result<()> {
        self.parent_of(path)?;
        let mut header = self.header(
            EntryType::Regular,
            if executable { 0o755 } else { 0o644 },
            size,
        );
        self.builder.append_data(&mut header, path, content)
    }

    pub(super) fn into_file(self) -> io::Result<File> {
        let mut file = self.builder.into_inner()?.into_inner()?;
        file.rewind()?;
        Ok(file)
    }

    pub(super) fn into_chunks(
        self,
    ) -> io::Result<impl Stream<Item = io::Result<Bytes>> + Send + 'static> {
        Ok(ReaderStream::with_capacity(
            tokio::fs::File::from_std(self.into_file()?),
            CHUNK_BYTES,
        ))
    }

    fn parent_of(&mut self, path: &Path) -> io::Result<()> {
        path.parent().map_or(Ok(()), |parent| self.folder(parent))
    }

    fn header(&self, kind: EntryType, mode: u32, size: u64) -> Header {
        let mut header = Header::new_gnu();
        header.set_entry_type(kind);
        header.set_mode(mode);
        header.set_size(size);
        header.set_uid(self.owner);
        header.set_gid(self.owner);
        header.set_mtime(MODIFIED);
        header
    }
}
