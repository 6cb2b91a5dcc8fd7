//! What the terminal shows of one crash. It uses no colour, and ends with the next command.

use std::path::{Path, PathBuf};

use crate::crash::Crash;
use crate::model::finding::{Origin, Reproduction};
use crate::pipeline::Outputs;
use crate::python;
use crate::repository::Snapshot;
use crate::support::text::{printable, shorten};

/// What became of a verdict.
#[derive(Default)]
pub struct Delivery {
    pub out: PathBuf,
    /// The working tree's root, where the user is somewhere else.
    pub elsewhere: Option<PathBuf>,
    pub is_applied: bool,
    pub leads: Vec<python::Lead>,
    pub bundle: Option<PathBuf>,
    pub pull_request: Option<String>,
}

#[derive(Default)]
struct Rows(String);

impl Rows {
    fn add(&mut self, name: &str, value: &str) {
        self.0 += &format!("\n  {name:<10} {}", value.replace('\n', " "));
    }
}

pub fn write(outputs: &Outputs, snapshot: &Snapshot, delivery: &Delivery) -> String {
    let Outputs { crash, finding, .. } = outputs;
    let mut rows = Rows(match &finding.result {
        Ok(_) => "Reproduced.".to_owned(),
        Err(refusal) => format!(
            "Refused ({}): {}",
            outputs.verdict.code().unwrap_or_default(),
            refusal.message
        ),
    });
    if let Some(site) = &finding.site {
        rows.add(
            "crash",
            &shorten(
                format!("{}: {}", site.type_name, site.message).trim_end_matches([':', ' ']),
                200,
            ),
        );
        if let (Some(file), Some(line)) = (&site.file, site.line) {
            let function = site
                .function
                .as_ref()
                .map(|name| format!(" in {name}"))
                .unwrap_or_default();
            rows.add("at", &format!("{file}:{line}{function}"));
            let source = python::decode_source(snapshot.read(file).unwrap_or_default());
            let text = source
                .lines()
                .nth((line as usize).saturating_sub(1))
                .unwrap_or_default();
            rows.add("", &shorten(text.trim(), 200));
        }
    }
    let in_folder = |name: &str| delivery.out.join(name).to_string_lossy().into_owned();
    match (&finding.result, &outputs.proposal) {
        (Ok(test), Some(proposal)) => {
            test.cause.iter().for_each(|cause| rows.add("cause", cause));
            rows.add("values", &origins(crash, test));
            rows.add(
                "test",
                &format!(
                    "{}{}",
                    test.test_path,
                    if delivery.is_applied {
                        " (written)"
                    } else {
                        ""
                    }
                ),
            );
            let source = proposal
                .test_source
                .lines()
                .map(|line| format!("\n    {line}").trim_end_matches(' ').to_owned());
            rows.0 += &format!("\n{}\n", source.collect::<String>());
            rows.add("evidence", &in_folder("evidence.json"));
            delivery
                .bundle
                .iter()
                .for_each(|path| rows.add("bundle", &path.to_string_lossy()));
            delivery.pull_request.iter().for_each(|url| {
                rows.add(
                    if url.contains("/merge_requests/") {
                        "on GitLab"
                    } else {
                        "on GitHub"
                    },
                    url,
                )
            });
            rows.add("next step", &next_command(test, delivery));
        }
        (result, _) => {
            for lead in &delivery.leads {
                rows.add(
                    "likely",
                    &format!("{}:{} in {}", lead.file, lead.line, lead.function),
                );
            }
            delivery
                .leads
                .iter()
                .take(1)
                .for_each(|lead| rows.add("its tests", &lead.command));

            rows.add("evidence", &in_folder("evidence.json"));
            rows.add("diagnosis", &in_folder("diagnosis.md"));
            result
                .as_ref()
                .err()
                .iter()
                .for_each(|refusal| rows.add("next step", &refusal.next_step));
        }
    }
    printable(&rows.0)
}

fn origins(crash: &Crash, test: &Reproduction) -> String {
    if test.neutral.is_none() {
        return "as the test's author chose them".into();
    }
    if !crash.has_locals() && crash.request.is_none() && crash.task.is_none() {
        return "made up or inferred from the message and the source: the crash has no local variables".into();
    }
    let count = |origin| {
        test.values
            .iter()
            .filter(|value| value.origin == origin)
            .count()
    };
    format!(
        "{} recorded, {} inferred, {} from the repository, {} made up, {} replaced",
        count(Origin::Recorded),
        count(Origin::Inferred),
        count(Origin::Repository),
        count(Origin::MadeUp),
        count(Origin::StandIn)
    )
}

fn next_command(test: &Reproduction, delivery: &Delivery) -> String {
    let mut steps = Vec::from_iter(
        delivery
            .elsewhere
            .iter()
            .map(|root| format!("cd {}", shell_word(root))),
    );
    if !delivery.is_applied {
        let patch = delivery.out.join("test.patch");
        let from_afar = delivery
            .elsewhere
            .as_ref()
            .and_then(|_| std::path::absolute(&patch).ok());
        steps.push(format!(
            "git apply {}",
            shell_word(&from_afar.unwrap_or(patch))
        ));
    }
    steps.push(test.command.clone());
    steps.join(" && ")
}

pub fn shell_word(path: &Path) -> String {
    let path = path.to_string_lossy();
    let path = if path.starts_with('-') {
        format!("./{path}")
    } else {
        path.into_owned()
    };
    if path
        .chars()
        .all(|character| character.is_alphanumeric() || "/._-".contains(character))
    {
        return path;
    }
    format!("'{}'", path.replace('\'', r"'\''"))
}
