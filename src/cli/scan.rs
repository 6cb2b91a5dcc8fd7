//! `crashcase scan`

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::Context;
use serde::Serialize;

use super::progress::TerminalProgress;
use super::{Exit, Failure, print_data};
use crate::config::settings::Settings;
use crate::python::project::Project;
use crate::python::{SetupCheck, check_setup};
use crate::repository::{Repository, RepositoryError, Snapshot};
use crate::sandbox::Sandbox;
use crate::support::text::printable;

const LANGUAGES: [(&str, &[&str]); 9] = [
    ("C#", &["cs"]),
    ("Go", &["go"]),
    ("Java", &["java"]),
    ("JavaScript", &["js", "jsx", "mjs", "cjs"]),
    ("PHP", &["php"]),
    ("Python", &["py"]),
    ("Ruby", &["rb"]),
    ("Rust", &["rs"]),
    ("TypeScript", &["ts", "tsx"]),
];

/// Show what crashcase understands of a repository. Without --check, nothing is run or installed.
#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  crashcase scan --repo ~/shop --check\n\nA crashcase.toml overrides what is guessed wrong."
)]
pub struct Args {
    /// The git repository. Its HEAD commit is read; with --check, uncommitted changes count too.
    #[arg(long, value_name = "DIR", default_value = ".")]
    pub(super) repo: PathBuf,
    /// Also run one of its tests in the sandbox, or start its application if it has none. Exit with 1 if that fails.
    #[arg(long)]
    check: bool,
    /// Print JSON.
    #[arg(long)]
    json: bool,
}

impl Args {
    pub fn checking(repo: &std::path::Path) -> Self {
        Self {
            repo: repo.to_owned(),
            check: true,
            json: false,
        }
    }
}

#[derive(Serialize)]
struct Scan {
    schema: u32,
    commit: String,
    /// How many files each has.
    languages: BTreeMap<&'static str, usize>,
    projects: Vec<Project>,
    #[serde(skip_serializing_if = "Option::is_none")]
    check: Option<SetupCheck>,
}

pub async fn execute(args: Args) -> Result<Exit, Failure> {
    let repository = Repository::open(&args.repo).map_err(explain)?;
    // So that a change to crashcase.toml can be tried before it is committed.
    let snapshot = if args.check {
        let tree = repository.working_tree().await.map_err(explain)?;
        tree.repository
            .revisions(&tree.commit, None)
            .await
            .map_err(explain)?
            .head
    } else {
        repository
            .revisions("HEAD", None)
            .await
            .map_err(explain)?
            .head
    };
    let mut projects = match Project::all(&snapshot) {
        Ok(projects) => projects,
        // The check reports the fault.
        Err(_) if args.check => Vec::new(),
        Err(error) => return Err(Failure::input(error.clone()).hint(error.hint())),
    };
    let commands: Vec<String> = projects.iter().map(Project::suite_command).collect();
    for project in &mut projects {
        let paths = project
            .import_roots
            .iter_mut()
            .chain([&mut project.root, &mut project.test_folder]);
        paths
            .filter(|path| path.is_empty())
            .for_each(|path| path.push('.'));
    }
    let check = if args.check {
        Some(check(&snapshot).await?)
    } else {
        None
    };
    let scan = Scan {
        schema: 1,
        commit: snapshot.commit.clone(),
        languages: languages(&snapshot),
        projects,
        check,
    };
    if args.json {
        print_data(serde_json::to_string_pretty(&scan).context("could not write JSON")?)?;
    } else {
        print_data(printable(&summary(&scan, &commands)))?;
    }
    Ok(if scan.check.is_none_or(|check| check.passed) {
        Exit::Done
    } else {
        Exit::Refused
    })
}

async fn check(snapshot: &Arc<Snapshot>) -> Result<SetupCheck, Failure> {
    let settings = &Settings::from_env()?;
    let sandbox = Sandbox::connect(settings)
        .await
        .map_err(|error| match error.hint() {
            Some(hint) => Failure::machine(error).hint(hint),
            None => Failure::machine(error),
        })?;
    let progress = TerminalProgress::new();
    let check = check_setup(snapshot, &sandbox, settings, &progress).await;
    progress.finish();
    Ok(check?)
}

fn explain(error: RepositoryError) -> Failure {
    let hint = error.hint();
    if error.is_bad_input() {
        Failure::input(error)
    } else {
        Failure::machine(error)
    }
    .hint(hint)
}

fn languages(snapshot: &Snapshot) -> BTreeMap<&'static str, usize> {
    let mut counts = BTreeMap::new();
    for (_, extension) in snapshot
        .files
        .keys()
        .filter_map(|path| path.rsplit_once('.'))
    {
        if let Some((language, _)) = LANGUAGES
            .iter()
            .find(|(_, extensions)| extensions.contains(&extension))
        {
            *counts.entry(*language).or_default() += 1;
        }
    }
    counts
}

fn summary(scan: &Scan, commands: &[String]) -> String {
    let list = |items: &[String], otherwise: &str| {
        if items.is_empty() {
            otherwise.into()
        } else {
            items.join(", ")
        }
    };
    let languages: Vec<_> = scan
        .languages
        .iter()
        .map(|(language, files)| format!("{language} {files}"))
        .collect();
    let mut lines = vec![format!("Source files: {}", list(&languages, "none"))];
    if scan.projects.is_empty() && scan.check.is_none() {
        lines.push("No Python project. crashcase reproduces only Python's crashes.".into());
    }
    for (project, command) in scan.projects.iter().zip(commands) {
        lines.push(format!("\nProject {}", project.root));
        let mut add = |name: &str, value: &str| lines.push(format!("  {name:<13} {value}"));
        let python = project
            .python
            .as_ref()
            .map(|python| format!("{} ({})", python.version, python.source));
        add("Python", python.as_deref().unwrap_or("as in the event"));
        project.image.iter().for_each(|image| add("image", image));
        add(
            "dependencies",
            &list(
                &project.dependency_files,
                "none declared, so the event's packages",
            ),
        );
        add("frameworks", &list(&project.frameworks, "none"));
        if project.tests_use_postgres {
            add("test database", "Postgres");
        }
        add("import roots", &list(&project.import_roots, "none"));
        add("test folder", &project.test_folder);
        let source = project
            .runner
            .source
            .as_ref()
            .map(|file| format!(" ({file})"));
        add(
            "test command",
            &format!("{command}{}", source.unwrap_or_default()),
        );
        project
            .runner
            .preparation
            .iter()
            .for_each(|step| add("before tests", &step.join(" ")));
        project.notes.iter().for_each(|note| add("note", note));
    }
    for check in scan.check.iter().flat_map(|check| &check.projects) {
        lines.push(format!(
            "\nCheck of {}: {}",
            check.root,
            if check.passed { "ok" } else { "FAILED" }
        ));
        let rows = [
            ("result", Some(&check.message)),
            ("test command", check.command.as_ref()),
            ("next step", check.next_step.as_ref()),
        ];
        lines.extend(
            rows.iter()
                .filter_map(|(name, value)| Some(format!("  {name:<13} {}", (*value)?))),
        );
    }
    lines.join("\n")
}
