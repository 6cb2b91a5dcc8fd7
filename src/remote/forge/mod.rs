//! Where a test is published. Publishing a proposal twice has the effect of publishing it once.

pub mod github;
pub mod local_branch;

use crate::http::ServiceError;

fn branch_taken(branch: &str) -> ServiceError {
    let message = format!("the branch `{branch}` already exists and holds other work");
    ServiceError::lasting(message, "rename or delete that branch")
}
