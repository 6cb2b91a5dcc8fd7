//! Commits the test to a new branch of a local repository.
//!
//! `git fast-import` writes objects and one ref. It knows no work tree or index, and runs no filter.

use std::path::Path;

use super::branch_taken;
use crate::http::ServiceError;
use crate::model::publication::Publication;
use crate::pipeline::Proposal;
use crate::repository::command::Git;

/// A branch that holds the test of an `earlier` verdict stays as it is, since it may be checked out.
pub async fn publish(
    repository: &Path,
    proposal: &Proposal,
    earlier: &[Proposal],
) -> Result<Publication, ServiceError> {
    let reference = format!("refs/heads/{}", proposal.branch);
    let existing = Git::new(repository, "for-each-ref")
        .args([&reference])
        .output()
        .await?;
    if existing.is_empty() {
        let import =
            Git::new(repository, "fast-import").args(["--quiet", "--done", "--date-format=now"]);
        import
            .feed(commit_stream(&reference, proposal).as_bytes())
            .await?;
    } else if !holds_any(
        repository,
        &reference,
        [proposal].into_iter().chain(earlier).collect(),
    )
    .await
    {
        return Err(branch_taken(&proposal.branch));
    }
    Ok(Publication {
        branch: Some(proposal.branch.clone()),
        ..Publication::default()
    })
}

async fn holds_any(repository: &Path, reference: &str, proposals: Vec<&Proposal>) -> bool {
    for proposal in proposals {
        let test = Git::new(repository, "cat-file")
            .args(["blob", &format!("{reference}:{}", proposal.test_path)]);
        if test
            .output()
            .await
            .is_ok_and(|test| test == proposal.test_source)
        {
            return true;
        }
    }
    false
}

fn commit_stream(reference: &str, proposal: &Proposal) -> String {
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
        format!("from {}", proposal.base_commit),
        format!("M 100644 inline \"{path}\""),
        data(&proposal.test_source),
        "done\n".to_owned(),
    ]
    .join("\n")
}
