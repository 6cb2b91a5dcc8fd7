//! When each volume and image was last used from this data folder, and for whom. The engine keeps no such record.
//!
//! A use is a file's time, and its lines are the owners and, once it is measured, the size. What has no record here is never evicted from here, so
//! several data folders can share an engine.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io::{Read, Write};
use std::time::SystemTime;

use bollard::query_parameters::{
    DownloadFromContainerOptions, RemoveImageOptions, RemoveVolumeOptions,
};
use futures_util::TryStreamExt;
use uuid::Uuid;

use super::error::if_found;
use super::volume::{TARGET_LABEL, UPLOAD_PATH};
use super::{Sandbox, SandboxError};

/// Volumes' markers and the images that are made here begin so. A pulled image may be the operator's own.
const OURS: &str = "crashcase-";

pub struct Use {
    /// A volume's marker, or an image's tag.
    name: String,
    pub at: SystemTime,
    /// The installations that it was used for. The command line is the nil id.
    pub owners: BTreeSet<Uuid>,
    bytes: Option<u64>,
}

impl Use {
    fn is_image(&self) -> bool {
        self.name.contains(':')
    }
}

impl Sandbox {
    pub fn on_behalf_of(&self, installation: Uuid) -> Self {
        Self {
            owner: installation,
            ..self.clone()
        }
    }

    /// A use that is not noted only lets the thing be evicted sooner, or not at all.
    pub(super) fn note_use(&self, name: &str) {
        let note = || {
            let _ = fs::create_dir(&self.engine.uses);
            let path = self.engine.uses.join(name);
            let mut file = File::options()
                .create(true)
                .read(true)
                .append(true)
                .open(path)?;
            let (mut owners, line) = (String::new(), format!("{}\n", self.owner));
            file.read_to_string(&mut owners)?;
            if !owners.contains(&line) {
                file.write_all(line.as_bytes())?;
            }
            file.set_modified(SystemTime::now())
        };
        if is_ours(name)
            && let Err(error) = note()
        {
            tracing::debug!(name, %error, "could not note a use");
        }
    }

    pub fn uses(&self) -> Vec<Use> {
        let read = |entry: std::io::Result<fs::DirEntry>| {
            let path = entry.ok()?.path();
            let lines = fs::read_to_string(&path).ok()?;
            let owners: BTreeSet<Uuid> =
                lines.lines().filter_map(|line| line.parse().ok()).collect();
            Some(Use {
                name: path
                    .file_name()?
                    .to_str()
                    .filter(|name| is_ours(name))?
                    .to_owned(),
                at: path.metadata().ok()?.modified().ok()?,
                owners: Some(owners).filter(|owners| !owners.is_empty())?,
                bytes: lines
                    .lines()
                    .find_map(|line| line.strip_prefix("bytes ")?.parse().ok()),
            })
        };
        fs::read_dir(&self.engine.uses)
            .into_iter()
            .flatten()
            .filter_map(read)
            .collect()
    }

    /// In bytes; absent where it is gone. A volume is read through once, since older engines tell no volume's size.
    pub async fn size(&self, used: &Use) -> Result<Option<u64>, SandboxError> {
        let failed = || SandboxError::during("measure an image or a volume");
        if used.is_image() {
            let image = if_found(self.docker().inspect_image(&used.name).await).map_err(failed())?;
            return Ok(image.map(|image| image.size.unwrap_or(0).unsigned_abs()));
        }
        let Some(volume) = self.target_of(&used.name).await? else {
            return Ok(None);
        };
        if used.bytes.is_some() {
            return Ok(used.bytes);
        }
        let carrier = self.carrier(&volume).await?;
        let options = DownloadFromContainerOptions {
            path: UPLOAD_PATH.into(),
        };
        let docker = self.docker_for_transfers();
        let chunks = docker.download_from_container(&carrier.name, Some(options));
        let bytes = chunks
            .try_fold(0, async |sum, chunk| Ok(sum + chunk.len() as u64))
            .await
            .map_err(failed())?;
        carrier.remove().await?;
        let mut record = File::options()
            .append(true)
            .open(self.engine.uses.join(&used.name))?;
        writeln!(record, "bytes {bytes}")?;
        record.set_modified(used.at)?;
        Ok(Some(bytes))
    }

    async fn target_of(&self, marker: &str) -> Result<Option<String>, SandboxError> {
        let labels = self.labels_of(marker).await?;
        Ok(labels.and_then(|mut labels| labels.remove(TARGET_LABEL)))
    }

    /// False where the engine refuses, as it does while a container has it.
    pub async fn evict(&self, evicted: &Use) -> bool {
        let (docker, name) = (self.docker(), &evicted.name);
        let removal = async {
            if evicted.is_image() {
                if_found(
                    docker
                        .remove_image(name, None::<RemoveImageOptions>, None)
                        .await,
                )?;
                return anyhow::Ok(());
            }
            let target = self.target_of(name).await?;
            for volume in target.iter().chain([name]) {
                if_found(
                    docker
                        .remove_volume(volume, None::<RemoveVolumeOptions>)
                        .await,
                )?;
            }
            Ok(())
        };
        let is_gone = removal
            .await
            .inspect_err(|error| tracing::debug!(name, %error, "could not evict"))
            .is_ok();
        if is_gone {
            let _ = fs::remove_file(self.engine.uses.join(name));
        }
        is_gone
    }
}

fn is_ours(name: &str) -> bool {
    name.starts_with(OURS) && !name.contains('/')
}
