//! Where a test goes, what it is called and how it is run.

use crate::crash::Crash;
use crate::python::observed::locate::Located;
use crate::python::plan::writer::Heading;
use crate::python::project::{Project, parent_of};
use crate::python::syntax::literal::{is_dotted_name, snake_case};
use crate::repository::Snapshot;

const LONGEST_PART: usize = 40;
const LONGEST_NAME: usize = 64;

#[derive(Debug, Clone)]
pub struct Placement {
    /// From the repository's root.
    pub path: String,
    pub heading: Heading,
    /// The file's name, without what marks it as a test.
    subject: String,
    /// The innermost function's name, as a test's name has it.
    function: String,
}

impl Placement {
    pub fn new(crash: &Crash, snapshot: &Snapshot, project: &Project, located: &Located) -> Self {
        let exception = &crash.exceptions[located.exception];
        let site = located.innermost();
        let names = located
            .places
            .iter()
            .rev()
            .map(|place| &exception.frames[place.index].function);
        let mut names = names.filter(|name| !name.starts_with('<'));
        let telling = names
            .clone()
            .find(|name| !name.starts_with("__"))
            .or_else(|| names.next());
        let function = words(telling.map_or("module", String::as_str));
        let issue = [&crash.issue.short_id, &crash.issue.id]
            .into_iter()
            .flatten()
            .find(|id| is_plain_id(id));
        let event = crash.event_id.as_deref().and_then(|id| id.get(..8));
        let name = joined(&[
            &words(issue.map(String::as_str).or(event).unwrap_or_default()),
            &function,
        ]);
        let folder = snapshot.folder_for_new_file(&project.test_folder);
        let neighbour = project
            .test_files(snapshot)
            .into_iter()
            .find(|path| parent_of(path) == folder);
        let path = free_path(
            &name,
            &folder,
            neighbour.unwrap_or_default(),
            snapshot,
            project,
        );

        let type_name = Some(&*exception.type_name)
            .filter(|name| is_dotted_name(name) && name.len() <= 80)
            .unwrap_or("an exception");
        let subject = match issue {
            Some(id) if crash.issue.short_id.as_ref() == Some(id) => format!("{id}: {type_name}"),
            Some(id) => format!("issue {id}: {type_name}"),
            None => type_name.to_owned(),
        };
        let file: String = site
            .path
            .chars()
            .map(|c| {
                if c.is_ascii_alphanumeric() || "/._-".contains(c) {
                    c
                } else {
                    '?'
                }
            })
            .collect();
        let line = site.line.unwrap_or(exception.frames[site.index].line);
        let heading = Heading {
            summary: match located.is_in_libraries {
                true => format!("Reproduces {subject} in a library, as it serves a request."),
                false => format!("Reproduces {subject} in {file}, line {line}."),
            },
            function: joined(&[
                "test",
                &function,
                &words(type_name.rsplit('.').next().unwrap_or_default()),
            ]),
            has_locals: crash.exceptions[located.exception].has_locals(),
            folder,
            needs_test_case: project.needs_test_case(),
        };
        Self {
            path,
            heading,
            subject: name,
            function,
        }
    }

    /// With a name that says the condition in place of the exception, unless that grows too long.
    pub fn heading_for(&self, condition: Option<String>) -> Heading {
        let named = condition.map(|condition| joined(&["test", &self.function, &condition]));
        let mut heading = self.heading.clone();
        heading.function = named
            .filter(|name| name.len() <= LONGEST_NAME)
            .unwrap_or(heading.function);
        heading
    }

    /// For a test that borrows from this one, and so needs the same conftests.
    pub fn beside(&self, neighbour: &str, snapshot: &Snapshot, project: &Project) -> String {
        free_path(
            &self.subject,
            parent_of(neighbour),
            neighbour,
            snapshot,
            project,
        )
    }
}

/// Named as its neighbour is, so far as the project's runner then collects it.
fn free_path(
    subject: &str,
    folder: &str,
    neighbour: &str,
    snapshot: &Snapshot,
    project: &Project,
) -> String {
    let mut forms = [
        ("test_", ".py"),
        ("", "_test.py"),
        ("tests_", ".py"),
        ("", "_tests.py"),
    ];
    forms.swap(0, usize::from(neighbour.ends_with("_test.py")));
    let named = |(start, end): (&str, &str), number: &str| {
        // A module's name cannot start with a digit.
        let start = if start.is_empty() && !subject.starts_with(char::is_alphabetic) {
            "crash_"
        } else {
            start
        };
        format!("{folder}/{start}{subject}{number}{end}")
            .trim_start_matches('/')
            .to_owned()
    };
    let form = forms
        .into_iter()
        .find(|form| project.runner.collects(&named(*form, "")))
        .unwrap_or(forms[0]);
    let numbers = std::iter::once(String::new()).chain((2..).map(|number| format!("_{number}")));
    numbers
        .map(|number| named(form, &number))
        .find(|path| !snapshot.files.contains_key(path))
        .unwrap_or_default()
}

fn is_plain_id(id: &str) -> bool {
    (1..=LONGEST_PART).contains(&id.len())
        && id
            .chars()
            .all(|c| c.is_ascii_alphanumeric() || matches!(c, '-' | '_'))
}

fn words(text: &str) -> String {
    let words: String = snake_case(&text.replace(char::is_whitespace, "_"))
        .chars()
        .take(LONGEST_PART)
        .collect();
    if text.contains(char::is_lowercase) {
        words
    } else {
        snake_case(&text.to_lowercase())
            .chars()
            .take(LONGEST_PART)
            .collect()
    }
}

fn joined(parts: &[&str]) -> String {
    parts
        .iter()
        .map(|part| part.trim_matches('_'))
        .filter(|part| !part.is_empty())
        .collect::<Vec<_>>()
        .join("_")
}
