//! Fetches a commit's submodules. One that cannot be had stops nothing: it matters only if the code needs it.

use std::collections::VecDeque;

use super::address::{self, Address};
use super::remote::Remote;
use super::{Source, update_copy};
use crate::app::services::Services;
use crate::http::ServiceError;
use crate::model::installation::Installation;
use crate::repository::{Gap, Repository, Submodule};
use crate::support::text::{printable, shorten};

const MOST_FETCHES: usize = 30;
/// How git words an answer that another try would get again.
const REFUSALS: [&str; 7] = [
    "not found",
    "could not read Username",
    "Authentication failed",
    "Permission denied",
    "does not appear to be a git repository",
    "returned error: 403",
    "returned error: 30",
];
const OUT_OF_REACH: &str =
    "give the installation a token that can read both repositories, or install it as a package";

pub struct Fetcher<'a> {
    pub services: &'a Services,
    pub installation: &'a Installation,
    /// The clone URL or the folder.
    pub home: String,
    /// Absent for a folder.
    pub remote: Option<Remote>,
}

impl Fetcher<'_> {
    pub async fn complete(&self, mut source: Source) -> Result<Source, ServiceError> {
        let top = (
            source.repository.clone(),
            source.commit.clone(),
            self.home.clone(),
            String::new(),
        );
        let (mut parents, mut room) = (VecDeque::from([top]), MOST_FETCHES);
        while let Some((parent, commit, address, prefix)) = parents.pop_front() {
            for submodule in parent
                .submodules(&commit)
                .await
                .map_err(anyhow::Error::new)?
                .into_iter()
                .take(room)
            {
                room -= 1;
                let (path, fetched) = (
                    prefix.clone() + &submodule.path,
                    self.fetch(&parent, &address, &submodule).await,
                );
                source.repository.note_submodule(
                    &path,
                    fetched.as_ref().map(|(copy, _)| copy).map_err(Gap::clone),
                );
                match fetched {
                    Ok((copy, address)) => {
                        parents.push_back((copy, submodule.commit, address, path + "/"))
                    }
                    Err(gap) => tracing::warn!("`{}` {}", printable(&path), gap.cause),
                }
            }
        }
        Ok(source)
    }

    /// With the address that its own submodules are relative to.
    async fn fetch(
        &self,
        parent: &Repository,
        base: &str,
        submodule: &Submodule,
    ) -> Result<(Repository, String), Gap> {
        let address = address::resolve(&submodule.url, base, &self.home);
        if let Some(inner) = parent.checked_out(&submodule.path)
            && matches!(inner.find(&submodule.commit).await, Ok(Some(_)))
        {
            return Ok((inner, base.to_owned()));
        }
        match address {
            Some(Address::Remote(url)) => {
                Ok((self.copy(&url, &submodule.commit).await.map_err(gap)?, url))
            }
            Some(Address::Folder(folder)) => match Repository::open(&folder) {
                Ok(repository) => Ok((repository, folder.to_string_lossy().into_owned())),
                Err(error) => Err(Gap::lasting(
                    unfetched(&error.to_string()),
                    "correct its URL in .gitmodules",
                )),
            },
            None => Err(Gap::lasting(
                "is a submodule whose URL is neither a web address nor beside the repository's own",
                "give it a relative or an https URL in .gitmodules",
            )),
        }
    }

    async fn copy(&self, url: &str, commit: &str) -> Result<Repository, ServiceError> {
        let guard = self.installation.guard(&self.services.settings);
        let remote = Remote::of_submodule(url.to_owned(), self.remote.as_ref(), &guard).await?;
        let (copy, _lock) = update_copy(self.services, self.installation, &remote).await?;
        let repository = Repository::open(&copy).map_err(anyhow::Error::new)?;
        if repository
            .find(commit)
            .await
            .map_err(anyhow::Error::new)?
            .is_none()
        {
            // A commit that is on no branch any more. Not every server gives one out.
            let pinned = format!("{commit}:refs/pinned/{commit}");
            let _ = remote
                .git(&copy, "fetch")
                .args(["--quiet", "--update-shallow", "--", url, &pinned])
                .output()
                .await;
        }
        Ok(repository)
    }
}

fn gap(error: ServiceError) -> Gap {
    let (said, next_step) = (format!("{error:#}"), error.next_step());
    match error {
        ServiceError::Lasting { .. } => Gap::lasting(unfetched(&said), next_step),
        _ if REFUSALS.iter().any(|words| said.contains(words)) => {
            Gap::lasting(unfetched(&said), OUT_OF_REACH)
        }
        _ => Gap {
            cause: unfetched(&said),
            next_step,
            may_pass: true,
        },
    }
}

fn unfetched(reason: &str) -> String {
    format!(
        "is a submodule that could not be fetched: {}",
        shorten(&printable(reason).replace('\n', " "), 300)
    )
}
