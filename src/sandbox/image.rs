//! Finds, pulls and assembles images.

use std::io::{self, Read, Seek};
use std::path::Path;
use std::time::Duration;

use bollard::query_parameters::{
    CreateImageOptions, ImportImageOptions, ListImagesOptions, RemoveImageOptions, TagImageOptions,
};
use chrono::{DateTime, Utc};
use futures_util::{StreamExt, TryStreamExt};
use serde_json::json;
use sha2::{Digest, Sha256};

use super::error::if_found;
use super::{Archive, Sandbox, SandboxError};

const EMPTY_IMAGE: &str = "crashcase-empty:1";
/// A registry that is out of reach often says nothing at all.
const FIRST_ANSWER_TIMEOUT: Duration = Duration::from_secs(10);
const STALL_TIMEOUT: Duration = Duration::from_secs(120);

#[derive(Debug, Clone, PartialEq)]
#[cfg_attr(test, derive(Default))]
pub struct Image {
    /// As `sha256:…`.
    pub id: String,
    /// The folders that it declares as volumes. A job must cover each with scratch, or they would be writable disk.
    pub volumes: Vec<String>,
}

impl Sandbox {
    /// The image, if the engine has it.
    pub async fn image(&self, reference: &str) -> Result<Option<Image>, SandboxError> {
        // The reference becomes part of a URL.
        if !is_reference(reference) {
            return Err(SandboxError::Pull {
                image: reference.into(),
                reason: "this is not an image's name".into(),
            });
        }
        let found = if_found(self.docker().inspect_image(reference).await);
        if matches!(found, Ok(Some(_))) && reference != EMPTY_IMAGE {
            self.note_use(reference);
        }
        Ok(found
            .map_err(SandboxError::during("inspect an image"))?
            .map(|image| {
                let mut volumes = image
                    .config
                    .and_then(|config| config.volumes)
                    .unwrap_or_default();
                volumes.sort();
                Image {
                    id: image.id.unwrap_or_default(),
                    volumes,
                }
            }))
    }

    /// Pulls without credentials.
    pub async fn pull(&self, reference: &str) -> Result<Image, SandboxError> {
        let failure = |reason: String| SandboxError::Pull {
            image: reference.to_owned(),
            reason,
        };
        // Without a tag the engine would pull every tag.
        let tagged = reference
            .rsplit('/')
            .next()
            .is_some_and(|name| name.contains(':'));
        let from_image = Some(if tagged {
            reference.to_owned()
        } else {
            format!("{reference}:latest")
        });
        let docker = self.docker_for_transfers();
        let mut reports = docker.create_image(
            Some(CreateImageOptions {
                from_image,
                ..Default::default()
            }),
            None,
            None,
        );
        let mut patience = FIRST_ANSWER_TIMEOUT;
        while let Some(report) = tokio::time::timeout(patience, reports.next())
            .await
            .map_err(|_| {
                failure(format!(
                    "the registry did not answer in {} s",
                    patience.as_secs()
                ))
            })?
        {
            report.map_err(|error| failure(error.to_string()))?;
            patience = STALL_TIMEOUT;
        }
        self.image(reference)
            .await?
            .ok_or_else(|| SandboxError::Pruned(reference.to_owned()))
    }

    /// Makes an image of one layer. The same files and variables give the same id, so two processes may do it at once.
    pub async fn assemble(
        &self,
        tag: &str,
        files: Archive,
        env: &[&str],
    ) -> Result<Image, SandboxError> {
        let version = self
            .docker()
            .version()
            .await
            .map_err(SandboxError::during("report its version"))?;
        let (name, config) = (tag.to_owned(), json!({"Env": env}));
        let bundle = tokio::task::spawn_blocking(move || {
            bundle(&name, files, &version.arch.unwrap_or_default(), config)
        });
        let body = bollard::body_try_stream(bundle.await.map_err(io::Error::from)??.into_chunks()?);
        let docker = self.docker_for_transfers();
        let loading = docker.import_image(
            ImportImageOptions {
                quiet: true,
                ..Default::default()
            },
            body,
            None,
        );
        loading
            .try_collect::<Vec<_>>()
            .await
            .map_err(SandboxError::during("load an image"))?;
        // Loading leaves the tag without the time that tells the image's age.
        let (repo, label) = tag.rsplit_once(':').unwrap_or((tag, "latest"));
        let options = TagImageOptions {
            repo: Some(repo.into()),
            tag: Some(label.into()),
        };
        docker
            .tag_image(tag, Some(options))
            .await
            .map_err(SandboxError::during("tag an image"))?;
        self.image(tag)
            .await?
            .ok_or_else(|| SandboxError::Pruned(tag.to_owned()))
    }

    /// Docker refuses to remove one that a container uses. A later sweep gets it.
    pub(super) async fn remove_old_images(&self, repository: &str, age: Duration) {
        let filters = Some([("reference".to_owned(), vec![repository.to_owned()])].into());
        let listed = self
            .docker()
            .list_images(Some(ListImagesOptions {
                filters,
                ..Default::default()
            }))
            .await;
        let tags = listed
            .unwrap_or_default()
            .into_iter()
            .flat_map(|image| image.repo_tags);
        for tag in tags
            .filter(|tag| tag.starts_with(&format!("{repository}:")))
            .collect::<Vec<_>>()
        {
            // An assembled image's own date is fixed, so its age is that of its tag.
            let tagged = self
                .docker()
                .inspect_image(&tag)
                .await
                .ok()
                .and_then(|image| image.metadata?.last_tag_time);
            let tagged = tagged
                .and_then(|time| time.parse::<DateTime<Utc>>().ok())
                .filter(|time| time.timestamp() > 0);
            if tagged
                .is_some_and(|time| (Utc::now() - time).to_std().is_ok_and(|found| found > age))
                && let Err(error) = self
                    .docker()
                    .remove_image(&tag, None::<RemoveImageOptions>, None)
                    .await
            {
                tracing::debug!(image = tag, %error, "could not remove an image");
            }
        }
    }

    /// An image for containers that never start.
    pub(super) async fn empty_image(&self) -> Result<String, SandboxError> {
        if let Some(image) = self.image(EMPTY_IMAGE).await? {
            return Ok(image.id);
        }
        let mut files = Archive::new()?;
        files.folder("tmp")?;
        Ok(self.assemble(EMPTY_IMAGE, files, &[]).await?.id)
    }
}

/// What `docker save` would write. `docker import` is simpler, but stamps the image with the time.
fn bundle(
    tag: &str,
    files: Archive,
    architecture: &str,
    config: serde_json::Value,
) -> io::Result<Archive> {
    let mut layer = files.into_file()?;
    let (mut hasher, mut chunk) = (Sha256::new(), vec![0; 1 << 20]);
    while let count @ 1.. = layer.read(&mut chunk)? {
        hasher.update(&chunk[..count]);
    }
    let size = layer.stream_position()?;
    layer.rewind()?;
    let description = json!({
        "architecture": architecture,
        "os": "linux",
        "created": "2020-01-01T00:00:00Z",
        "config": config,
        "rootfs": {"type": "layers", "diff_ids": [format!("sha256:{}", hex::encode(hasher.finalize()))]},
    });
    let manifest = json!([{"Config": "config.json", "RepoTags": [tag], "Layers": ["layer.tar"]}]);

    let mut bundle = Archive::new()?;
    bundle.file("manifest.json", manifest.to_string().as_bytes(), false)?;
    bundle.file("config.json", description.to_string().as_bytes(), false)?;
    bundle.stream(Path::new("layer.tar"), layer, size, false)?;
    Ok(bundle)
}

fn is_reference(text: &str) -> bool {
    text.starts_with(|c: char| c.is_ascii_alphanumeric())
        && !text.contains("..")
        && text
            .chars()
            .all(|c| c.is_ascii_alphanumeric() || "._-/:@".contains(c))
}
