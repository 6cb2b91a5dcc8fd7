//! Commits other than a branch's tip. Each argument is a full id, as `Repository::commit` gives it.

use std::sync::Arc;

use super::{Repository, RepositoryError, Snapshot, release, tree};

impl Repository {
    pub async fn snapshot(&self, commit: &str) -> Result<Arc<Snapshot>, RepositoryError> {
        self.read(&mut tree::Reader::default(), commit)
            .await
            .map(Arc::new)
    }

    /// Absent where the clone lacks the commit, as a shallow one may.
    pub async fn find(&self, name: &str) -> Result<Option<String>, RepositoryError> {
        Ok(self
            .git
            .resolve(&[format!("{name}^{{commit}}")])
            .await?
            .pop()
            .flatten())
    }

    /// The commit that a release's name stands for, if `head` descends from it.
    pub async fn release(&self, name: &str, head: &str) -> Result<Option<String>, RepositoryError> {
        release::resolve(&self.git, name, head).await
    }

    /// A commit descends from itself, and from none that the clone lacks.
    pub async fn descends_from(
        &self,
        commit: &str,
        ancestor: &str,
    ) -> Result<bool, RepositoryError> {
        Ok(self.find(ancestor).await?.is_some() && self.git.is_ancestor(ancestor, commit).await?)
    }

    /// The commit, its first parent, and so on.
    pub async fn first_parents(
        &self,
        commit: &str,
        limit: usize,
    ) -> Result<Vec<String>, RepositoryError> {
        let listing = self
            .git
            .run(
                &[
                    "rev-list",
                    "--first-parent",
                    &format!("-{limit}"),
                    commit,
                    "--",
                ],
                "",
            )
            .await?;
        Ok(String::from_utf8_lossy(&listing)
            .lines()
            .map(str::to_owned)
            .collect())
    }

    /// What a commit's changes are measured against: where it left `branch`, or its parent if it is on the branch.
    pub async fn commit_before(
        &self,
        commit: &str,
        branch: &str,
    ) -> Result<Option<String>, RepositoryError> {
        if self.git.is_ancestor(commit, branch).await? {
            return self.find(&format!("{commit}^")).await;
        }
        // Git fails where the two share no history.
        let base = self.git.run(&["merge-base", commit, branch], "").await.ok();
        Ok(base.map(|id| String::from_utf8_lossy(&id).trim().to_owned()))
    }
}
