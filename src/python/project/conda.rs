//! Packages that only a conda `environment.yml` names. Conda's names are not always an index's, so a package counts
//! only where the project's own code imports a module of that name.

use regex::bytes::Regex;
use serde::Deserialize;

use super::{Dependencies, Requirement, Role, files, layout, normalized};
use crate::repository::Snapshot;

const FILES: [&str; 2] = ["environment.yml", "environment.yaml"];
const MOST_PACKAGES: usize = 200;

#[derive(Deserialize)]
struct Environment {
    dependencies: Vec<serde_yaml_ng::Value>,
}

fn names(text: &str) -> Vec<String> {
    let entries = serde_yaml_ng::from_str::<Environment>(text)
        .map(|it| it.dependencies)
        .unwrap_or_default();
    let name = |entry: &serde_yaml_ng::Value| {
        normalized(
            entry
                .as_str()?
                .split([' ', '=', '<', '>', '!', '~'])
                .next()?,
        )
    };
    entries
        .iter()
        .filter_map(name)
        .take(MOST_PACKAGES)
        .collect()
}

pub(super) fn add(snapshot: &Snapshot, root: &str, dependencies: &mut Dependencies) {
    let listed = FILES
        .iter()
        .flat_map(|file| names(&files::text_or_empty(snapshot, &files::join(root, file))));
    for name in listed
        .filter(|name| !dependencies.names(name))
        .collect::<Vec<_>>()
    {
        let module = regex::escape(&name.replace('-', "_"));
        let Ok(import) = Regex::new(&format!(
            r"(?m-u)^(?<guard>[ \t]*try:\s*)?[ \t]*(?:from|import) {module}\b"
        )) else {
            continue;
        };
        let needs_it = |path: &str| {
            let mut imports = import.captures_iter(snapshot.read(path).unwrap_or_default());
            imports.any(|found| found.name("guard").is_none())
                && layout::home_of(snapshot, files::parent_of(path), None).len() <= root.len()
        };
        if files::sources(snapshot, root)
            .filter(|path| !path.contains("test"))
            .any(needs_it)
        {
            dependencies
                .requirements
                .push((Requirement::named(&name), Role::Development));
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::python::environment::testing::snapshot;
    use crate::support::seeded;

    #[test]
    fn only_what_the_code_cannot_do_without_is_taken() {
        let snapshot = snapshot(&[
            (
                "environment.yml",
                "dependencies:\n  - python>=3.9\n  - ink-well =2\n  - quill\n  - sqlite\n  - pip: [nib]\n",
            ),
            (
                "desk.py",
                "if True:\n    from ink_well import fill\ntry:\n    import quill\nexcept ImportError:\n    pass\n",
            ),
        ]);
        let mut dependencies = Dependencies::default();

        add(&snapshot, "", &mut dependencies);

        let taken: Vec<&str> = dependencies
            .requirements
            .iter()
            .map(|(it, _)| it.name.as_str())
            .collect();
        assert_eq!(taken, ["ink-well"]);
    }

    proptest! {
        #![proptest_config(seeded::config(300))]

        #[test]
        fn any_text_gives_only_names(text in seeded::text_from(&["dependencies:", "\n  - ", "a", "B_c", "=1", " ", ":", "-r", "[", "é"])) {
            prop_assert!(names(&text).iter().all(|name| normalized(name).as_ref() == Some(name)));
        }
    }
}
