//! Labels, assignees and reviewers. Each call can be repeated, and none decides whether the run succeeded.

use serde_json::{Value, json};

use super::{Client, Repository};
use crate::http::ServiceError;
use crate::model::installation::Config;

const NEXT_STEP: &str =
    "correct the labels, assignees or reviewers; the author cannot review their own pull request";

pub fn wants_triage(config: &Config) -> bool {
    !(config.labels.is_empty() && config.assignees.is_empty() && config.reviewers.is_empty())
}

pub async fn triage(
    client: &Client,
    repository: &str,
    number: &str,
    config: &Config,
) -> Result<(), ServiceError> {
    let repository = Repository::read(client, repository).await?;
    let (teams, people): (Vec<_>, Vec<_>) =
        config.reviewers.iter().partition(|name| name.contains('/'));
    let teams: Vec<_> = teams
        .iter()
        .filter_map(|team| team.rsplit('/').next())
        .collect();
    let calls = [
        (
            &config.labels,
            format!("issues/{number}/labels"),
            json!({"labels": config.labels}),
        ),
        (
            &config.assignees,
            format!("issues/{number}/assignees"),
            json!({"assignees": config.assignees}),
        ),
        (
            &config.reviewers,
            format!("pulls/{number}/requested_reviewers"),
            json!({"reviewers": people, "team_reviewers": teams}),
        ),
    ];
    let mut complaints = Vec::new();
    for (_, route, body) in calls.into_iter().filter(|(names, ..)| !names.is_empty()) {
        match client
            .post::<Value>(&repository.route(&route), body)
            .await
            .map_err(ServiceError::from)
        {
            Ok(issue) if route.ends_with("assignees") => {
                complaints.extend(ignored(&config.assignees, &issue))
            }
            Ok(_) => {}
            Err(ServiceError::Lasting { message, .. }) => complaints.push(message),
            Err(passing) => return Err(passing),
        }
    }
    if complaints.is_empty() {
        Ok(())
    } else {
        Err(ServiceError::lasting(complaints.join("; "), NEXT_STEP))
    }
}

/// GitHub answers 201 even for a login that it will not assign.
fn ignored(wanted: &[String], issue: &Value) -> Vec<String> {
    let assigned = || {
        issue["assignees"]
            .as_array()
            .into_iter()
            .flatten()
            .filter_map(|user| user["login"].as_str())
    };
    let missing = wanted
        .iter()
        .filter(|login| !assigned().any(|found| found.eq_ignore_ascii_case(login)));
    missing
        .map(|login| format!("GitHub did not assign `{login}`"))
        .collect()
}
