//! How much of the source each container copies into memory, where tests may write to it. The rest is linked.

use std::collections::{BTreeMap, BTreeSet};

use crate::python::project::{Project, parent_of, upward};
use crate::repository::Snapshot;

const PAGE_BYTES: usize = 4096;
/// What the files that are not Python may take of a container's memory.
const MOST_COPIED_BYTES: usize = 64 << 20;
/// The first limit on memory has this much to spare.
const STEP_MB: usize = 8;
const FILES_OF_A_MONOREPO: usize = 8000;
/// Of a monorepo, beside the code that crashed and its tests.
const MOST_OTHER_FILES: usize = 2000;
const MOST_FOLDERS: usize = 200;

#[derive(Debug, PartialEq)]
pub struct WorkingCopy {
    /// Each is copied whole, and so are the files on the way to it.
    pub folders: Vec<String>,
    /// In bytes. A larger file stays read-only, unless it is Python.
    pub largest_file: usize,
    pub memory_mb: u64,
}

impl WorkingCopy {
    pub fn of(snapshot: &Snapshot, project: &Project) -> Self {
        let folders = match snapshot.files.len() < FILES_OF_A_MONOREPO {
            true => BTreeSet::from([""]),
            false => nearest_folders(snapshot, project),
        };
        let ways: BTreeSet<&str> = folders.iter().flat_map(|it| upward(it)).collect();
        let is_copied = |path: &str| {
            ways.contains(parent_of(path)) || upward(path).any(|it| folders.contains(it))
        };
        let sizes = |is_python: bool| {
            snapshot
                .contents()
                .filter(move |(path, _)| path.ends_with(".py") == is_python && is_copied(path))
                .map(|(_, content)| content.len())
        };
        let mut others: Vec<usize> = sizes(false).collect();
        others.sort_unstable();
        let (mut bytes, mut largest_file) = (0, 0);
        for equal in others.chunk_by(|one, other| one == other) {
            let more = equal.len() * equal[0].next_multiple_of(PAGE_BYTES);
            if bytes + more > MOST_COPIED_BYTES {
                break;
            }
            (bytes, largest_file) = (bytes + more, equal[0]);
        }
        bytes += sizes(true)
            .map(|size| size.next_multiple_of(PAGE_BYTES))
            .sum::<usize>();
        Self {
            folders: folders.iter().map(|it| it.to_string()).collect(),
            largest_file,
            memory_mb: ((bytes >> 20) / STEP_MB * STEP_MB) as u64,
        }
    }
}

/// The package that crashed and the tests, then the project's other folders, then the repository's; small ones first.
fn nearest_folders<'a>(snapshot: &'a Snapshot, project: &Project) -> BTreeSet<&'a str> {
    let roots = project.import_roots.iter().chain([&project.root]);
    let ways: BTreeSet<&str> = roots.flat_map(|root| upward(root)).collect();
    let mut counts = BTreeMap::<&str, usize>::new();
    for path in snapshot.files.keys() {
        let below_ways = upward(parent_of(path)).take_while(|it| !ways.contains(it));
        if let Some(folder) = below_ways.last() {
            *counts.entry(folder).or_default() += 1;
        }
    }
    let holds = |folder: &str, path: &str| upward(path).any(|it| it == folder);
    let (needed, mut others): (Vec<_>, Vec<_>) = counts.into_iter().partition(|(folder, _)| {
        holds(folder, &project.first_file) || holds(folder, &project.test_folder)
    });
    others.sort_by_key(|&(folder, count)| (!holds(&project.root, folder), count));
    let mut room = MOST_OTHER_FILES;
    others.retain(|(_, count)| room.checked_sub(*count).map(|left| room = left).is_some());
    let chosen = needed.into_iter().chain(others).take(MOST_FOLDERS);
    chosen.map(|(folder, _)| folder).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::python::environment::testing::snapshot;

    #[test]
    fn the_largest_files_are_not_copied_where_they_would_fill_the_memory() {
        let (video, database) = ("v".repeat(60 << 20), "d".repeat(9 << 20));
        let files = [
            ("app.py", "pass"),
            ("intro.mp4", &*video),
            ("db.sqlite3", &*database),
        ];

        assert_eq!(
            WorkingCopy::of(&snapshot(&files), &Project::default()),
            WorkingCopy {
                folders: vec![String::new()],
                largest_file: 9 << 20,
                memory_mb: 8
            }
        );
    }

    #[test]
    fn of_a_monorepo_only_what_crashed_and_the_small_folders_are_copied() {
        let many =
            |folder: &'static str, count| (0..count).map(move |it| format!("{folder}/m{it}.py"));
        let paths: Vec<String> = many("services/post/letters", 2500)
            .chain(many("services/post/scripts", 5))
            .chain(many("services/parcels", 6000))
            .chain(many("libraries", 40))
            .collect();
        let files: Vec<(&str, &str)> = paths.iter().map(|path| (&**path, "pass")).collect();
        let project = Project {
            root: "services/post".into(),
            first_file: "services/post/letters/m1.py".into(),
            ..Project::default()
        };

        let copy = WorkingCopy::of(&snapshot(&files), &project);

        assert_eq!(
            copy.folders,
            [
                "libraries",
                "services/post/letters",
                "services/post/scripts"
            ]
        );
        assert_eq!(copy.memory_mb, 8);
    }
}
