//! Volumes that are named by their content, filled once and shared by every process.
//!
//! A volume cannot be renamed or relabelled, so it is filled under a name of its own and then published by creating an
//! empty *marker* volume whose label points to it. Creating a volume that exists returns the existing one, so among
//! processes that race exactly one wins, and a volume whose filler was killed is never found.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::time::Duration;

use bollard::models::{ContainerCreateBody, HostConfig, VolumeCreateRequest};
use bollard::query_parameters::{
    ListVolumesOptions, RemoveVolumeOptions, UploadToContainerOptions,
};
use bytes::Bytes;
use chrono::Utc;
use futures_util::future::try_join_all;

use super::cleanup::{self, Container};
use super::error::if_found;
use super::{Archive, Job, Sandbox, SandboxError, TRANSFER_TIMEOUT, restrictions, unique_name};
use crate::support::digest::sha256;

pub(super) const CREATED_LABEL: &str = "crashcase.created";
pub(super) const TARGET_LABEL: &str = "crashcase.target";
pub(super) const UPLOAD_PATH: &str = "/volume";
/// After this a volume is made anew.
const LIFETIME: Duration = Duration::from_secs(14 * 24 * 3600);
/// How long a volume that no marker names is kept for whoever is still filling or using it.
const GRACE: Duration = Duration::from_secs(2 * 3600);

/// A volume that is whole.
#[derive(Debug, Clone, PartialEq, Eq)]
#[cfg_attr(test, derive(Default))]
pub struct Volume {
    pub(super) name: String,
}

impl Sandbox {
    /// A volume that holds these files, by their relative paths.
    pub async fn volume(&self, files: BTreeMap<String, Bytes>) -> Result<Volume, SandboxError> {
        let key: String = files
            .iter()
            .map(|(path, content)| format!("{}{path}\0", sha256(content)))
            .collect();
        if let Some(volume) = self.find_volume(&key).await? {
            return Ok(volume);
        }
        let mut archive = Archive::new()?;
        for (path, content) in &files {
            archive.file(path, content, false)?;
        }
        self.fill_volume(&key, archive, None).await
    }

    /// The volume that was filled under `key`, a text that determines its content.
    pub async fn find_volume(&self, key: &str) -> Result<Option<Volume>, SandboxError> {
        let marker = marker_name(key);
        let Some(labels) = self.labels_of(&marker).await? else {
            return Ok(None);
        };
        if let Some(name) = labels.get(TARGET_LABEL)
            && self
                .labels_of(name)
                .await?
                .is_some_and(|labels| is_younger(&labels, LIFETIME))
        {
            self.note_use(&marker);
            return Ok(Some(Volume { name: name.clone() }));
        }
        self.discard(&marker).await;
        Ok(None)
    }

    /// Fills a volume and publishes it under `key`. A `finishing` job has it writable at the path given, and must
    /// succeed.
    pub async fn fill_volume(
        &self,
        key: &str,
        files: Archive,
        finishing: Option<(&Job, &str)>,
    ) -> Result<Volume, SandboxError> {
        let marker = marker_name(key);
        let name = unique_name(&marker);
        self.note_use(&marker);
        let (published, ()) = tokio::join!(
            self.fill(&name, files, finishing, &marker),
            self.remove_stale_volumes()
        );
        if !published.as_ref().is_ok_and(|volume| volume.name == name) {
            self.discard(&name).await;
        }
        published
    }

    async fn fill(
        &self,
        name: &str,
        files: Archive,
        finishing: Option<(&Job, &str)>,
        marker: &str,
    ) -> Result<Volume, SandboxError> {
        self.create_volume(name, None, finishing.is_some()).await?;
        let carrier = self.carrier(name).await?;
        self.upload(&carrier, UPLOAD_PATH, files).await?;
        if let Some((job, path)) = finishing {
            // The engine changes a folder's owner only when it is an entry of an archive, not its destination.
            let mut root = Archive::writable()?;
            root.folder(UPLOAD_PATH.trim_start_matches('/'))?;
            self.upload(&carrier, "/", root).await?;
            let exit = self.launch(job, Some((name, path))).await?.finish().await?;
            if !exit.succeeded() {
                return Err(SandboxError::Unfinished(exit.to_string()));
            }
        }
        let winner = self
            .create_volume(marker, Some(name), false)
            .await?
            .remove(TARGET_LABEL);
        carrier.remove().await?;
        Ok(Volume {
            name: winner.unwrap_or_else(|| name.to_owned()),
        })
    }

    /// The engine copies files only into containers. This one never starts, and keeps the volume from being pruned.
    pub(super) async fn carrier(&self, name: &str) -> Result<Container, SandboxError> {
        let mounts = Some(vec![restrictions::mount(name, UPLOAD_PATH, false)]);
        let request = ContainerCreateBody {
            image: Some(self.empty_image().await?),
            cmd: Some(vec!["none".into()]),
            labels: Some(cleanup::container_labels(TRANSFER_TIMEOUT)),
            network_disabled: Some(true),
            host_config: Some(HostConfig {
                mounts,
                ..Default::default()
            }),
            ..Default::default()
        };
        Container::create(self, request).await
    }

    async fn upload(
        &self,
        container: &Container,
        path: &str,
        files: Archive,
    ) -> Result<(), SandboxError> {
        let options = UploadToContainerOptions {
            path: path.into(),
            ..Default::default()
        };
        let body = bollard::body_try_stream(files.into_chunks()?);
        let uploaded = self
            .docker_for_transfers()
            .upload_to_container(&container.name, Some(options), body)
            .await;
        uploaded.map_err(SandboxError::during("fill a volume"))
    }

    /// The engine silently mounts a new, empty volume in place of one that is gone. That one has no labels.
    pub(super) async fn check_not_pruned(
        &self,
        volumes: impl Iterator<Item = &Volume>,
    ) -> Result<(), SandboxError> {
        let names: Vec<String> = volumes.map(|volume| volume.name.clone()).collect();
        let labels = try_join_all(names.iter().map(|name| self.labels_of(name))).await?;
        let is_ours = |labels: &Option<HashMap<_, _>>| {
            labels
                .as_ref()
                .is_some_and(|all| all.contains_key(CREATED_LABEL))
        };
        labels
            .iter()
            .position(|labels| !is_ours(labels))
            .map_or(Ok(()), |at| Err(SandboxError::Pruned(names[at].clone())))
    }

    /// Returns the labels of the volume that now has this name, whoever made it.
    async fn create_volume(
        &self,
        name: &str,
        target: Option<&str>,
        is_for_job: bool,
    ) -> Result<HashMap<String, String>, SandboxError> {
        let mut labels =
            HashMap::from([(CREATED_LABEL.to_owned(), Utc::now().timestamp().to_string())]);
        labels.extend(target.map(|target| (TARGET_LABEL.to_owned(), target.to_owned())));
        // Podman gives a volume to the first container's user for good, unless it is made with an owner.
        let owner = format!("uid={0},gid={0}", restrictions::NOBODY);
        let request = VolumeCreateRequest {
            driver_opts: (is_for_job && self.is_podman())
                .then(|| HashMap::from([("o".to_owned(), owner)])),
            name: Some(name.to_owned()),
            labels: Some(labels),
            ..Default::default()
        };
        Ok(self
            .docker()
            .create_volume(request)
            .await
            .map_err(SandboxError::during("create a volume"))?
            .labels)
    }

    pub(super) async fn labels_of(
        &self,
        name: &str,
    ) -> Result<Option<HashMap<String, String>>, SandboxError> {
        let found = if_found(self.docker().inspect_volume(name).await);
        Ok(found
            .map_err(SandboxError::during("inspect a volume"))?
            .map(|volume| volume.labels))
    }

    pub(super) async fn remove_stale_volumes(&self) {
        let filters = Some(HashMap::from([(
            "label".to_owned(),
            vec![CREATED_LABEL.to_owned()],
        )]));
        let listing = self
            .docker()
            .list_volumes(Some(ListVolumesOptions { filters }))
            .await;
        let volumes = listing
            .ok()
            .and_then(|listing| listing.volumes)
            .unwrap_or_default();
        let published: HashSet<_> = volumes
            .iter()
            .filter_map(|volume| volume.labels.get(TARGET_LABEL))
            .collect();
        for volume in &volumes {
            let in_service =
                volume.labels.contains_key(TARGET_LABEL) || published.contains(&volume.name);
            if !is_younger(
                &volume.labels,
                if in_service { LIFETIME + GRACE } else { GRACE },
            ) {
                self.discard(&volume.name).await;
            }
        }
    }

    /// The engine refuses to remove a volume that is in use. A later sweep gets it.
    pub(super) async fn discard(&self, name: &str) {
        if let Err(error) = self
            .docker()
            .remove_volume(name, None::<RemoveVolumeOptions>)
            .await
        {
            tracing::debug!(volume = name, %error, "could not remove a volume");
        }
    }
}

pub(super) fn marker_name(key: &str) -> String {
    format!("crashcase-{}", &sha256(key)[..40])
}

fn is_younger(labels: &HashMap<String, String>, age: Duration) -> bool {
    let created = labels
        .get(CREATED_LABEL)
        .and_then(|created| created.parse::<i64>().ok());
    created.is_some_and(|created| {
        created.saturating_add_unsigned(age.as_secs()) > Utc::now().timestamp()
    })
}
