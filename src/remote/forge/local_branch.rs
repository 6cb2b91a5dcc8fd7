//! Commits the test to a new branch of a local repository.
//!
//! `git fast-import` writes objects and one ref. It knows no work tree or index, and runs no filter.

use std::path::Path;

use super::{Branch, Tests, path_taken};
use crate::http::ServiceError;
use crate::pipeline::Proposal;
use crate::repository::command::Git;

/// Adds the test to the commit `base`. A branch that holds an earlier test stays as it is, since it may be checked out.
pub async fn start(
    repository: &Path,
    branch: &str,
    base: &str,
    tests: Tests<'_>,
) -> Result<Branch, ServiceError> {
    let reference = format!("refs/heads/{branch}");
    let existing = Git::new(repository, "for-each-ref").args([&reference]);
    if !existing.output().await?.is_empty() {
        return Ok(holding(repository, &reference, tests).await);
    }
    let path = &tests.latest.test_path;
    let in_the_way = Git::new(repository, "cat-file").args(["-e", &format!("{base}:{path}")]);
    if in_the_way.output().await.is_ok() {
        return Err(path_taken(path));
    }
    Git::new(repository, "fast-import")
        .args(["--quiet", "--done", "--date-format=now"])
        .feed(commit_stream(&reference, base, tests.latest).as_bytes())
        .await?;
    Ok(Branch::HoldsTheTest)
}

async fn holding(repository: &Path, reference: &str, tests: Tests<'_>) -> Branch {
    for proposal in tests.all() {
        let test = Git::new(repository, "cat-file")
            .args(["blob", &format!("{reference}:{}", proposal.test_path)]);
        if test
            .output()
            .await
            .is_ok_and(|test| test == proposal.test_source)
        {
            return Branch::HoldsTheTest;
        }
    }
    Branch::HoldsOtherWork
}

fn commit_stream(reference: &str, base: &str, proposal: &Proposal) -> String {
    let data = |text: &str| format!("data {}\n{text}", text.len());
    let path = proposal
        .test_path
        .replace('\\', r"\\")
        .replace('"', "\\\"")
        .replace('\n', r"\n");
    [
        format!("commit {reference}"),
        "committer crashcase <crashcase@localhost> now".to_owned(),
        data(&proposal.commit_message),
        format!("from {base}"),
        format!("M 100644 inline \"{path}\""),
        data(&proposal.test_source),
        "done\n".to_owned(),
    ]
    .join("\n")
}
