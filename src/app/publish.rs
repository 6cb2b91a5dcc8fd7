//! Publishes a test, for the worker and the command line alike. It needs no database.
//!
//! Publishing twice has the effect of publishing once. A branch or a pull request that is someone else's is left
//! alone, and the test goes to the next name.

use std::path::Path;

use uuid::Uuid;

use crate::http::ServiceError;
use crate::model::publication::{Publication, PullRequestLink};
use crate::remote::forge::{Branch, Forge, PullRequest, Tests, local_branch, notes};
use crate::support::digest::sha256;

const MOST_NAMES: usize = 20;
/// Stands in every description that crashcase has ever written.
const SIGNATURE: &str = "<summary>Sealed evidence</summary>";

/// Who publishes, which decides whose pull request is ours.
#[derive(Clone, Copy)]
pub enum Author<'a> {
    /// A run of the server, with where it has published before.
    Run {
        id: Uuid,
        branch: Option<&'a str>,
        pull_request_url: Option<&'a str>,
    },
    /// The command line may have no memory of its last time, as in CI. It takes any of crashcase's for its own.
    CommandLine,
}

/// Marks a run's description as its own, and links it to the case and the evidence on the server at `origin`.
pub fn sign(description: &mut String, run: Uuid, origin: &str) {
    let lines = format!(
        "[The case]({origin}/cases/{run}) has this bug's issues and history, and \
         [its evidence]({origin}/runs/{run}/files/evidence.json) is there too.\n\n{}\n\n",
        marker(run)
    );
    let folded = description.rfind(&format!("<details>\n{SIGNATURE}"));
    description.insert_str(folded.unwrap_or(description.len()), &lines);
}

fn marker(run: Uuid) -> String {
    let digest = sha256(format!("pull request of {run}"));
    format!("<!-- crashcase pull request {} -->", &digest[..32])
}

pub async fn to_forge(
    forge: &dyn Forge,
    tests: Tests<'_>,
    author: Author<'_>,
) -> Result<Publication, ServiceError> {
    for branch in author.branches(tests) {
        // Closed ones count, or a pull request that a person has turned down would come back.
        let existing = forge.pull_requests_from(&branch).await?;
        let is_free = existing.is_empty();
        let pull_request = match existing.into_iter().find(|it| author.owns(it, tests)) {
            Some(ours) => {
                update(forge, &branch, &ours, tests).await?;
                ours
            }
            None if is_free
                && forge.start_branch(&branch, tests).await? == Branch::HoldsTheTest =>
            {
                forge.open(&branch, tests.latest).await?
            }
            None => continue,
        };
        if author.owns(&pull_request, tests) {
            return Ok(Publication {
                branch: Some(branch),
                is_closed: !pull_request.is_open,
                pull_request: Some(PullRequestLink {
                    number: pull_request.number,
                    url: pull_request.url,
                }),
            });
        }
    }
    Err(all_taken(tests))
}

/// `base` is the base branch's commit as it is now.
pub async fn to_folder(
    folder: &Path,
    base: &str,
    tests: Tests<'_>,
    author: Author<'_>,
) -> Result<Publication, ServiceError> {
    for branch in author.branches(tests) {
        if local_branch::start(folder, &branch, base, tests).await? == Branch::HoldsTheTest {
            return Ok(Publication {
                branch: Some(branch),
                ..Publication::default()
            });
        }
    }
    Err(all_taken(tests))
}

/// The description names the test's digest, so the two change together, and only if no person has touched either.
async fn update(
    forge: &dyn Forge,
    branch: &str,
    pull_request: &PullRequest,
    tests: Tests<'_>,
) -> Result<(), ServiceError> {
    let published = notes::without_notes(&pull_request.description);
    let is_untouched = (tests.earlier.iter()).any(|it| it.description.trim_end() == published);
    if pull_request.is_open
        && is_untouched
        && forge.update_branch(branch, tests).await? == Branch::HoldsTheTest
    {
        let description = &tests.latest.description;
        forge.describe(pull_request.number, description).await?;
    }
    Ok(())
}

impl Author<'_> {
    fn branches(self, tests: Tests) -> Vec<String> {
        let wanted = &tests.latest.branch;
        let last = match self {
            Self::Run { branch, .. } => branch.filter(|branch| branch != wanted),
            Self::CommandLine => None,
        };
        let others = (2..=MOST_NAMES).map(|count| format!("{wanted}-{count}"));
        let first = last.map(str::to_owned).into_iter().chain([wanted.clone()]);
        first.chain(others).collect()
    }

    /// The first release wrote no marker, but each of its descriptions names the digest of its own evidence.
    fn owns(self, pull_request: &PullRequest, tests: Tests) -> bool {
        let says = |text: &str| pull_request.description.contains(text);
        let is_known = match self {
            Self::Run {
                id,
                pull_request_url,
                ..
            } => says(&marker(id)) || pull_request_url == Some(&pull_request.url),
            Self::CommandLine => says(SIGNATURE),
        };
        is_known || tests.all().any(|test| says(test.description.trim_end()))
    }
}

fn all_taken(tests: Tests) -> ServiceError {
    let message = format!(
        "the branch `{}` and the {} names after it hold other work",
        tests.latest.branch,
        MOST_NAMES - 1
    );
    ServiceError::lasting(message, "rename or delete one of those branches")
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::pipeline::Proposal;
    use crate::pipeline::tests::{outputs, sample_crash, sample_finding};

    #[test]
    fn a_pull_request_is_ours_by_its_marker_its_address_or_its_released_description() {
        let latest = outputs(sample_crash(), &sample_finding()).unwrap().proposal;
        let latest = latest.unwrap();
        let released = include_str!("../store/fixtures/proposal_v1.json");
        let earlier: [Proposal; 1] = [serde_json::from_str(released).unwrap()];
        let run = Author::Run {
            id: Uuid::max(),
            branch: None,
            pull_request_url: Some("known"),
        };
        let owners = |url: &str, description: &str, earlier| {
            let pull_request = PullRequest {
                number: 1,
                url: url.into(),
                is_open: true,
                description: description.into(),
                head_commit: String::new(),
                merged: None,
            };
            let latest = &latest;
            [run, Author::CommandLine].map(|it| it.owns(&pull_request, Tests { latest, earlier }))
        };

        let of_another_run =
            latest.description.replace("Reproduces", "Shows") + &marker(Uuid::nil());
        assert_eq!(owners("", "My own work", &earlier[..]), [false, false]);
        assert_eq!(owners("", &of_another_run, &[]), [false, true]);
        assert_eq!(owners("", &marker(Uuid::max()), &[]), [true, false]);
        assert_eq!(owners("known", "Rewritten", &[]), [true, false]);
        assert_eq!(owners("", &earlier[0].description, &earlier), [true, true]);
        assert_eq!(owners("", &earlier[0].description, &[]), [false, true]);
    }
}
