//! Labels, assignees and reviewers. Each call can be repeated, and none decides whether the run succeeded.

use serde_json::{Value, json};

use super::GitHub;
use crate::http::ServiceError;

const NEXT_STEP: &str = "correct the labels, assignees or reviewers; the author cannot review their own pull \
    request, and a team needs read access to the organization's members";

pub async fn apply(github: &GitHub, number: i64) -> Result<(), ServiceError> {
    let config = &github.config;
    let (mut people, mut teams) = (Vec::new(), Vec::new());
    for name in &config.reviewers {
        match name.rsplit_once('/') {
            Some((_, team)) => teams.push(team.to_owned()),
            None => people.push(name.clone()),
        }
    }
    let reviews = format!("pulls/{number}/requested_reviewers");
    // Teams apart from people: a token that cannot see a team fails the whole request.
    let calls = [
        ("labels", &config.labels, format!("issues/{number}/labels")),
        (
            "assignees",
            &config.assignees,
            format!("issues/{number}/assignees"),
        ),
        ("reviewers", &people, reviews.clone()),
        ("team_reviewers", &teams, reviews),
    ];
    let mut complaints = Vec::new();
    for (key, names, route) in calls.into_iter().filter(|(_, names, _)| !names.is_empty()) {
        let answer = github.post::<Value>(&route, json!({key: names})).await;
        match answer.map_err(ServiceError::from) {
            Ok(issue) if key == "assignees" => complaints.extend(ignored(names, &issue)),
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
