use pep440_rs::Version;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::{read, wanted};
use crate::python::project::requirement::parse_versions;
use crate::python::project::{Requirement, files, poetry};

const FILES: [&str; 10] = [
    "requirements.txt",
    "pyproject.toml",
    "setup.cfg",
    "setup.py",
    "Pipfile",
    "Pipfile.lock",
    "uv.lock",
    "tox.ini",
    "Dockerfile",
    "crashcase.toml",
];
const PIECES: &str = "flask|a-|1.0|.*|==|>=|~=|^|,|;| |\n|\\\n|[|]|(|)|{|}|'|\"|@|#|-r |-e |--hash=|../|https://|é|\0|=|:\
    | and |python_version|os_name| in |extra|setup(|install_requires|extras_require|[options]\n|[project]\n|[pytest]\n\
    |dependencies|[tool.poetry.dependencies]\n|99999999999999999999|18446744073709551615";

/// Text that is close enough to these formats to get past their first character.
fn jumble() -> impl Strategy<Value = String> {
    prop::collection::vec(
        prop::sample::select(PIECES.split('|').collect::<Vec<_>>()),
        0..14,
    )
    .prop_map(|pieces| pieces.concat())
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

    #[test]
    fn any_file_gives_plain_requirements_or_an_error_that_names_it(text in jumble()) {
        for file in FILES {
            match read(&[("app.py", ""), (file, &text)]) {
                Ok(project) => prop_assert!(!wanted(&project).concat().contains(['\n', '@', '/', '$', '#', '\\'])),
                Err(error) => prop_assert_eq!(error.file, file),
            }
        }
    }

    #[test]
    fn a_requirement_reads_back_as_it_was_written(start in "(a|a\\[b\\]|a==|a ; |a ; os_name == |a ; python_version ~= ')", rest in jumble()) {
        if let Ok(requirement) = format!("{start}{rest}").parse::<Requirement>() {
            prop_assert_eq!(requirement.to_string().parse(), Ok(Requirement { from_url: false, ..requirement }));
        }
    }

    #[test]
    fn a_caret_range_holds_its_own_version_and_not_the_next_major(release in prop::collection::vec(0..30_u64, 1..4)) {
        let range = parse_versions(&poetry::versions(&format!("^{}", Version::new(&release)))).unwrap();
        prop_assert!(range.contains(&Version::new(&release)) && !range.contains(&Version::new([release[0] + 1])));
    }

    #[test]
    fn no_path_leaves_the_repository(written in "[./\\\\a:~]{0,12}") {
        let path = files::resolve("one/two", &written).unwrap_or_default();
        prop_assert!(!path.starts_with('/') && !path.split('/').any(|part| part == ".."));
    }
}
