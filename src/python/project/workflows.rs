//! CI workflows as jobs: their services, and the scripts and variables of their steps.

use std::sync::LazyLock;

use regex::{Captures, Regex};
use serde_yaml_ng::Value;

use super::files;
use super::shell::{Variables, assignment};
use crate::repository::Snapshot;

const FOLDERS: [&str; 4] = [
    ".github/workflows",
    ".gitea/workflows",
    ".forgejo/workflows",
    ".woodpecker",
];
const FILES: [&str; 6] = [
    ".gitlab-ci.yml",
    ".circleci/config.yml",
    ".woodpecker.yml",
    ".woodpecker.yaml",
    ".drone.yml",
    ".travis.yml",
];
const LARGEST_FILE: usize = 256 << 10;
const MOST_FILES: usize = 50;

static EXPRESSION: LazyLock<Regex> =
    LazyLock::new(|| Regex::new(r"\$\{\{\s*(matrix|env|github)\.([\w-]+)\s*\}\}").expect("valid"));

#[derive(Debug, Clone, Default)]
pub struct CiJob {
    pub file: String,
    pub services: Vec<Service>,
    pub steps: Vec<Step>,
}

#[derive(Debug, Clone, Default)]
pub struct Service {
    /// Its host name for a job that runs in a container.
    pub name: String,
    pub image: String,
    pub ports: Vec<String>,
}

#[derive(Debug, Clone, Default)]
pub struct Step {
    /// From the repository's root.
    pub folder: String,
    /// The workflow's, the job's and its own.
    pub variables: Variables,
    pub script: String,
}

/// A matrix stands for its first values. An expression that cannot be worked out stays as it is written.
pub fn jobs(snapshot: &Snapshot) -> Vec<CiJob> {
    let in_folders = FOLDERS
        .iter()
        .flat_map(|folder| files::directly_in(snapshot, folder));
    let paths = in_folders
        .filter(|path| path.ends_with(".yml") || path.ends_with(".yaml"))
        .chain(FILES);
    let mut found = Vec::new();
    for (path, document) in paths
        .filter_map(|path| Some((path, yaml(snapshot, path)?)))
        .take(MOST_FILES)
    {
        let jobs: Vec<&Value> = match document.get("jobs").filter(|_| path != ".travis.yml") {
            Some(jobs) => members(jobs).map(|(_, job)| job).collect(),
            None if path == ".gitlab-ci.yml" => members(&document)
                .map(|(_, job)| job)
                .filter(|job| job.get("script").is_some())
                .collect(),
            None => vec![&document],
        };
        found.extend(jobs.into_iter().map(|job| read_job(path, &document, job)));
    }
    found
}

/// `None` for a file that is missing, very large or not valid.
pub fn yaml(snapshot: &Snapshot, path: &str) -> Option<Value> {
    let text = files::text(snapshot, path).ok()??;
    let mut document: Value =
        serde_yaml_ng::from_str(Some(&text).filter(|text| text.len() <= LARGEST_FILE)?).ok()?;
    document.apply_merge().ok()?;
    Some(document)
}

/// From a mapping, or a list of `NAME=value`.
pub fn variables(value: Option<&Value>) -> Variables {
    let pair = |(name, value): (String, &Value)| match name.as_str() {
        "" => assignment(value.as_str()?),
        _ => Some((name, text(value)?)),
    };
    value
        .into_iter()
        .flat_map(members)
        .filter_map(pair)
        .collect()
}

fn read_job(path: &str, document: &Value, job: &Value) -> CiJob {
    let containers = job
        .get("docker")
        .and_then(Value::as_sequence)
        .map(Vec::as_slice)
        .unwrap_or_default();
    let owners = [
        Some(document),
        Some(job),
        job.get("container"),
        containers.first(),
    ];
    let shared: Variables = owners
        .into_iter()
        .flatten()
        .flat_map(variables_of)
        .collect();
    let matrix = &job["strategy"]["matrix"];
    let worked_out = |written: &str| {
        let replaced = EXPRESSION.replace_all(written, |found: &Captures| {
            let value = match &found[1] {
                "matrix" => {
                    text(&matrix[&found[2]][0]).or_else(|| text(&matrix["include"][0][&found[2]]))
                }
                "env" => shared.get(&found[2]).cloned(),
                _ => (&found[2] == "workspace").then(|| ".".to_owned()),
            };
            value
                .filter(|value| value.len() <= 512)
                .unwrap_or_else(|| found[0].to_owned())
        });
        replaced.into_owned()
    };
    let all_worked_out = |all: Variables| -> Variables {
        all.into_iter()
            .map(|(name, value)| (name, worked_out(&value)))
            .collect()
    };
    let step = |step: &Value, script: String| {
        let defaults = [job, document].map(|owner| &owner["defaults"]["run"]["working-directory"]);
        let written = [&step["working-directory"]]
            .into_iter()
            .chain(defaults)
            .find_map(Value::as_str);
        Step {
            folder: written
                .and_then(|folder| files::resolve("", &worked_out(folder)))
                .unwrap_or_default(),
            variables: all_worked_out(
                shared
                    .clone()
                    .into_iter()
                    .chain(variables_of(step))
                    .collect(),
            ),
            script: worked_out(&script),
        }
    };
    let listed = members(&job["steps"])
        .map(|(_, one)| one)
        .map(|one| match &one["run"] {
            run @ Value::Mapping(_) => step(run, lines(&run["command"])),
            run => step(one, lines(run) + &lines(&one["commands"])),
        });
    let inherited = |key: &str| {
        [job, &document["default"], document]
            .into_iter()
            .find_map(|owner| owner.get(key))
    };
    let own: String = ["install", "before_script", "script"]
        .into_iter()
        .filter_map(inherited)
        .map(lines)
        .collect();
    let services = inherited("services").into_iter().flat_map(members);
    let services = services.chain(
        containers
            .iter()
            .skip(1)
            .map(|container| (String::new(), container)),
    );
    let services = services.filter_map(|(name, service)| {
        let image = [service, &service["image"], &service["name"]]
            .into_iter()
            .find_map(Value::as_str)?;
        let image = worked_out(image);
        let by_image = files::name_of(image.split(':').next().unwrap_or_default());
        let names = [
            Some(&*name),
            service["alias"].as_str(),
            service.get("image").and(service["name"].as_str()),
        ];
        Some(Service {
            name: names
                .into_iter()
                .flatten()
                .find(|name| !name.is_empty())
                .unwrap_or(by_image)
                .to_owned(),
            ports: members(&service["ports"])
                .filter_map(|(_, port)| text(port))
                .collect(),
            image,
        })
    });
    CiJob {
        file: path.to_owned(),
        services: services.collect(),
        steps: listed
            .chain([step(&Value::Null, own)])
            .filter(|step| !step.script.is_empty())
            .collect(),
    }
}

fn variables_of(owner: &Value) -> Variables {
    ["env", "environment", "variables"]
        .into_iter()
        .flat_map(|key| variables(owner.get(key)))
        .collect()
}

/// The entries of a mapping, or the items of a list under an empty name.
fn members(value: &Value) -> impl Iterator<Item = (String, &Value)> {
    let named = value
        .as_mapping()
        .into_iter()
        .flatten()
        .filter_map(|(name, value)| Some((text(name)?, value)));
    named.chain(
        value
            .as_sequence()
            .into_iter()
            .flatten()
            .map(|item| (String::new(), item)),
    )
}

fn lines(value: &Value) -> String {
    match value {
        Value::Sequence(items) => items.iter().map(lines).collect(),
        other => other
            .as_str()
            .map(|line| format!("{line}\n"))
            .unwrap_or_default(),
    }
}

fn text(value: &Value) -> Option<String> {
    match value {
        Value::String(text) => Some(text.clone()),
        Value::Number(number) => Some(number.to_string()),
        Value::Bool(flag) => Some(flag.to_string()),
        _ => None,
    }
}
