//! What an agent may know of: the folders that commands have left in `.crashcase`, the team's cases, and the tracker's ids.

use std::fs;
use std::path::{Path, PathBuf};

use serde_json::{Value, json};

use super::command;
use crate::cli::run::{Remotes, folder};
use crate::config::settings::Settings;
use crate::evidence;
use crate::support::validate::is_slug;

const MOST_LISTED: usize = 50;

#[derive(Clone)]
pub struct Cases {
    root: PathBuf,
    has_database: bool,
}

impl Cases {
    pub fn new(root: &Path, settings: &Settings) -> Self {
        let has_database =
            settings.database_url.is_some() || settings.data_dir.join("postgres").exists();
        Self {
            root: root.to_owned(),
            has_database,
        }
    }

    pub fn root(&self) -> &Path {
        &self.root
    }

    /// A source that is not set up is `null`, and one that fails is its error.
    pub async fn list(&self) -> Value {
        let mut numbers = Vec::from_iter(folder::numbers_in(&self.root.join(folder::HOME)));
        numbers.sort_unstable();
        let described = numbers
            .iter()
            .rev()
            .filter_map(|number| self.describe(&format!("run-{number}")).ok());
        let brief = |mut case: Value| {
            case["test"] = case["test"]["path"].take();
            case
        };
        let tried = Value::from_iter(described.take(MOST_LISTED).map(brief));
        let of_team = match self.has_database {
            true => command::json(&self.root, &["cases", "--json"], "")
                .await
                .map_or_else(Value::String, |(_, cases)| cases),
            false => Value::Null,
        };
        let unresolved = unresolved().await.unwrap_or_else(Value::String);
        json!({"tried_here": tried, "team_cases": of_team, "unresolved_issues": unresolved})
    }

    pub fn describe(&self, case: &str) -> Result<Value, String> {
        let sealed = self.predicate(case)?;
        let test = Some(&sealed["test"]).filter(|test| test.is_object());
        let fields = ["path", "text", "command", "cause", "written_by"];
        Ok(json!({
            "case": case,
            "issue": sealed["sentry"]["short_id"],
            "status": sealed["status"],
            "exception": sealed["exception"],
            "reason": sealed["reason"],
            "test": test.map(|test| Value::from_iter(fields.map(|name| (name, test[name].clone())))),
        }))
    }

    pub fn explain(&self, case: &str) -> Result<String, String> {
        let name = if self.predicate(case)?["status"] == "reproduced" {
            "pull_request.md"
        } else {
            "diagnosis.md"
        };
        fs::read_to_string(self.root.join(folder::HOME).join(case).join(name))
            .map_err(|error| format!("could not read `{name}`: {error}"))
    }

    /// Its path from the root.
    pub fn evidence(&self, case: &str) -> Result<String, String> {
        self.predicate(case).map(|_| evidence_of(case))
    }

    fn predicate(&self, case: &str) -> Result<Value, String> {
        let read = is_slug(case)
            .then(|| fs::read(self.root.join(evidence_of(case))).ok())
            .flatten();
        let evidence = read
            .ok_or("there is no such case; `reproduce` makes one, and `list_cases` names them")?;
        let verified = evidence::verify(&evidence, None)
            .map_err(|flaw| format!("its evidence does not verify: {flaw}"))?;
        // Only the format without the event links to an original.
        match verified.predicate["event"].get("original") {
            Some(_) => Ok(verified.predicate),
            None => Err("an earlier release wrote that case with production's values in it; reproduce it again".into()),
        }
    }
}

fn evidence_of(case: &str) -> String {
    format!("{}/{case}/evidence.json", folder::HOME)
}

/// Only their ids, since a title is production's text.
async fn unresolved() -> Result<Value, String> {
    let remotes =
        Remotes::new(&Default::default()).map_err(|failure| failure.into_error().to_string())?;
    let Some(tracker) = remotes.tracker().await.map_err(|error| error.to_string())? else {
        return Ok(Value::Null);
    };
    let issues = tracker
        .unresolved(None)
        .await
        .map_err(|error| error.to_string())?
        .issues;
    let listed = issues.into_iter().take(MOST_LISTED);
    Ok(listed
        .map(|it| json!({"crash": it.short_id.unwrap_or(it.issue), "last_seen": it.last_seen}))
        .collect())
}
