//! An installation's forms. One table says how each field is shown and how it is read back.

use std::collections::HashMap;

use serde_json::{Map, Value, json};

use crate::app::installation::Changes;
use crate::model::installation::Installation;
use crate::server::Problem;
use Kind::{Choice, Flag, Key, List, Number, Secret, Text};

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Kind {
    Text,
    Number,
    List,
    Flag,
    Choice,
    Secret,
    /// A secret of several lines.
    Key,
}

pub const TRACKERS: [(&str, &str); 3] = [
    ("sentry", "Sentry"),
    ("glitchtip", "GlitchTip"),
    ("bugsink", "Bugsink"),
];

/// The form, and the field's name, kind, label and help.
const FIELDS: [(&str, &str, Kind, &str, &str); 42] = [
    ("basics", "name", Text, "Name", "Such as shop."),
    (
        "basics",
        "repo",
        Text,
        "Repository",
        "As OWNER/NAME, or the project's whole path on GitLab.",
    ),
    (
        "sentry",
        "tracker",
        Choice,
        "Tracker",
        "GlitchTip and Bugsink are polled, and need only a token.",
    ),
    (
        "sentry",
        "sentry_url",
        Text,
        "Address",
        "Your own, if it is self-hosted.",
    ),
    (
        "sentry",
        "sentry_org",
        Text,
        "Organization",
        "Its slug, as in your issues' addresses.",
    ),
    (
        "sentry",
        "poll_minutes",
        Number,
        "Poll every (minutes)",
        "Sentry never resends a webhook. 0 turns this off.",
    ),
    (
        "sentry",
        "sentry_client_secret",
        Secret,
        "Client secret",
        "Proves that a webhook is Sentry's.",
    ),
    (
        "sentry",
        "sentry_auth_token",
        Secret,
        "Token",
        "For polling, backfills and comments.",
    ),
    (
        "github",
        "github_token",
        Secret,
        "Token",
        "Leave it empty to use an App.",
    ),
    (
        "github",
        "github_app_id",
        Text,
        "App id",
        "Only for a GitHub App.",
    ),
    (
        "github",
        "github_api",
        Text,
        "API address",
        "For Enterprise Server, https://HOST/api/v3.",
    ),
    (
        "github",
        "clone_url",
        Text,
        "Clone URL",
        "Only if the code is fetched from elsewhere.",
    ),
    (
        "github",
        "github_app_key",
        Key,
        "App private key",
        "The whole PEM file.",
    ),
    (
        "github",
        "github_webhook_secret",
        Secret,
        "Webhook secret",
        "Proves that a webhook is GitHub's.",
    ),
    (
        "gitlab",
        "gitlab_url",
        Text,
        "Address",
        "Such as https://gitlab.com. Empty for GitHub.",
    ),
    (
        "gitlab",
        "gitlab_token",
        Secret,
        "Token",
        "A personal, project or group access token.",
    ),
    (
        "gitlab",
        "gitlab_webhook_secret",
        Secret,
        "Secret token",
        "Proves that a webhook is GitLab's.",
    ),
    (
        "gitlab",
        "gitlab_statuses",
        Flag,
        "Post commit statuses",
        "Each is a job in your pipeline, so a red one fails it.",
    ),
    (
        "crashes",
        "projects",
        List,
        "Projects",
        "PROJECT or PROJECT=OWNER/NAME, with commas. Empty takes all.",
    ),
    (
        "crashes",
        "environments",
        List,
        "Environments",
        "Such as production. Empty takes all.",
    ),
    (
        "crashes",
        "levels",
        List,
        "Levels",
        "Such as error, fatal. Empty takes all.",
    ),
    (
        "crashes",
        "daily_cap",
        Number,
        "Daily cap",
        "Later runs wait for 00:00 UTC.",
    ),
    (
        "outlets",
        "base_branch",
        Text,
        "Base branch",
        "Empty for the repository's default.",
    ),
    ("outlets", "labels", List, "Labels", "With commas between."),
    (
        "outlets",
        "reviewers",
        List,
        "Reviewers",
        "Logins, and teams as ORG/TEAM.",
    ),
    (
        "outlets",
        "assignees",
        List,
        "Assignees",
        "Up to ten logins.",
    ),
    (
        "outlets",
        "draft",
        Flag,
        "Open as a draft",
        "Otherwise it is ready for review.",
    ),
    (
        "outlets",
        "xfail",
        Flag,
        "Mark the test xfail",
        "So that it can be merged before the fix.",
    ),
    (
        "outlets",
        "sentry_comment",
        Flag,
        "Comment in Sentry",
        "With the pull request's link.",
    ),
    (
        "outlets",
        "dry_run",
        Flag,
        "Dry run",
        "Reproduce, but publish nothing.",
    ),
    (
        "outlets",
        "slack_webhook_url",
        Secret,
        "Slack webhook URL",
        "For a message about each new test.",
    ),
    (
        "evidence",
        "narrative",
        Text,
        "Narrative",
        "Your own words for an auditor, sealed into all new evidence.",
    ),
    (
        "drata",
        "drata_api_key",
        Secret,
        "API key",
        "It must list and create evidence.",
    ),
    (
        "drata",
        "drata_url",
        Text,
        "API address",
        "Another for the EU or APAC.",
    ),
    (
        "drata",
        "drata_workspace",
        Text,
        "Workspace id",
        "A number.",
    ),
    (
        "drata",
        "drata_owner",
        Text,
        "Owner id",
        "The number of the user who owns the evidence.",
    ),
    (
        "drata",
        "drata_controls",
        List,
        "Control ids",
        "Drata's own numbers, with commas.",
    ),
    (
        "vanta",
        "vanta_client_id",
        Text,
        "Client id",
        "Of a Manage Vanta application that nothing else uses.",
    ),
    (
        "vanta",
        "vanta_client_secret",
        Secret,
        "Client secret",
        "Of the same application.",
    ),
    (
        "vanta",
        "vanta_url",
        Text,
        "API address",
        "Another for Vanta Government.",
    ),
    (
        "vanta",
        "vanta_document",
        Text,
        "Document id",
        "It must exist in Vanta.",
    ),
    (
        "vanta",
        "vanta_submit",
        Flag,
        "Submit the document",
        "This changes its status in an audit.",
    ),
];

pub type Submitted = HashMap<String, String>;

pub struct Field {
    pub name: &'static str,
    pub kind: Kind,
    pub label: &'static str,
    pub help: &'static str,
    /// Always empty for a secret.
    pub value: String,
    /// Whether a flag is on, or a secret is stored.
    pub is_set: bool,
}

/// A form that was refused, to be shown again as it was typed.
pub struct Rejected {
    pub submitted: Submitted,
    pub message: String,
}

pub struct Filled<'a> {
    pub name: &'static str,
    pub fields: Vec<Field>,
    pub error: Option<&'a str>,
}

pub fn fill<'a>(
    form: &'static str,
    installation: &Installation,
    rejected: Option<&'a Rejected>,
) -> Filled<'a> {
    let rejected = rejected.filter(|it| it.submitted.get("form").is_some_and(|name| name == form));
    let config = json!(installation.config);
    let field = |(_, name, kind, label, help): (_, &'static str, _, _, _)| {
        let stored = match &config[name] {
            Value::Null | Value::Bool(false) => String::new(),
            Value::String(text) => text.clone(),
            Value::Array(items) => items
                .iter()
                .filter_map(Value::as_str)
                .collect::<Vec<_>>()
                .join(", "),
            other => other.to_string(),
        };
        let value = rejected.map_or(stored, |it| {
            it.submitted.get(name).cloned().unwrap_or_default()
        });
        let (is_set, value) = match kind {
            Secret | Key => (
                installation
                    .secrets
                    .iter()
                    .any(|secret| secret.name() == name),
                String::new(),
            ),
            _ => (!value.is_empty(), value),
        };
        Field {
            name,
            kind,
            label,
            help,
            value,
            is_set,
        }
    };
    let fields = FIELDS
        .into_iter()
        .filter(|field| field.0 == form)
        .map(field)
        .collect();
    Filled {
        name: form,
        fields,
        error: rejected.map(|it| it.message.as_str()),
    }
}

/// Only the fields of the form that was sent change. A secret that is left empty stays.
pub fn read(submitted: &Submitted) -> Result<Changes, Problem> {
    let mut changes = Map::new();
    for (_, name, kind, label, _) in FIELDS
        .into_iter()
        .filter(|field| submitted.get("form").is_some_and(|it| it == field.0))
    {
        let value = match (kind, submitted.get(name).map(|text| text.trim())) {
            (Flag, given) => json!(given.is_some()),
            (Secret | Key, None | Some(""))
                if submitted.contains_key(&format!("remove_{name}")) =>
            {
                json!("")
            }
            (Secret | Key, Some("")) | (_, None) => continue,
            (List, Some(text)) => text.split(',').collect(),
            (Number, Some(text)) => {
                json!(
                    text.parse::<u32>()
                        .map_err(|_| Problem::invalid(format!("{label} must be a whole number")))?
                )
            }
            (_, Some(text)) => json!(text),
        };
        changes.insert(name.into(), value);
    }
    serde_json::from_value(changes.into()).map_err(|error| Problem::invalid(error.to_string()))
}

/// A message about a field, with its label in place of its name in the API.
pub fn in_labels(message: &str) -> String {
    FIELDS
        .iter()
        .fold(message.to_owned(), |text, (_, name, _, label, _)| {
            text.replace(&format!("`{name}`"), label)
        })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::app::installation::Author;
    use crate::config::settings::Settings;

    #[test]
    fn every_setting_has_a_field_and_survives_its_form() {
        let mut installation = Installation::blank();
        let settings = json!({"name": "a", "repo": "a/b", "labels": ["c d", "e"], "xfail": true, "draft": false, "clone_url": "/srv/a"});
        installation.config = serde_json::from_value(settings).unwrap();
        let config = json!(installation.config);
        assert!(
            config
                .as_object()
                .unwrap()
                .keys()
                .all(|key| FIELDS.iter().any(|field| field.1 == key))
        );

        for (form, ..) in FIELDS {
            let sent = fill(form, &installation, None)
                .fields
                .into_iter()
                .filter(|it| it.kind != Flag || it.is_set);
            let submitted = sent
                .map(|it| (it.name.into(), it.value))
                .chain([("form".into(), form.into())])
                .collect();
            let revised = read(&submitted)
                .unwrap()
                .apply(&installation, Author::Admin, &Settings::with_data_dir("/"))
                .unwrap();
            assert_eq!(revised.installation.config, installation.config);
            assert!(revised.secrets.is_empty());
        }
    }
}
