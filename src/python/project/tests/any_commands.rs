//! Whatever a repository's scripts and workflows hold.

use proptest::prelude::*;

use super::runners::{DJANGO, with};
use crate::python::project::{Project, shell};
use crate::support::seeded;

const PIECES: &[&str] = &[
    "pytest",
    "python ",
    "manage.py",
    " test",
    "-m ",
    "unittest",
    "pip install ",
    "-r",
    ".[",
    "]",
    "[",
    "--ds",
    "=",
    " ",
    "\n",
    "\n\t",
    "\n  ",
    "\\\n",
    "A",
    "$A",
    "${A:-",
    "$(",
    "{",
    "}",
    "(",
    ")",
    "'",
    "\"",
    "&&",
    "; ",
    "cd ",
    "..",
    "export ",
    "make ",
    "A:",
    "test.sh",
    "cp ",
    "[testenv]\n",
    "commands",
    "setenv",
    "{env:A:",
    "jobs: ",
    "steps: ",
    "run: ",
    "script: ",
    "env: ",
    "- ",
    "&a ",
    "*a",
    "<<: ",
    "${{ matrix.a }}",
    "\ndef ",
    "s.run(",
    "s.env[",
    ",",
    ":",
    "é",
    "entry_points",
    "setup(",
];

proptest! {
    #![proptest_config(seeded::config(128))]

    #[test]
    fn any_task_file_gives_a_command_with_plain_variables(text in seeded::text_from(PIECES)) {
        let names = ["tox.ini", "noxfile.py", "Makefile", "test.sh", ".gitlab-ci.yml", ".github/workflows/a.yml", "setup.py"];
        let project = with(&DJANGO, &names.map(|name| (name, &*text)));
        for runner in [&project.runner].into_iter().chain(&project.other_runners) {
            prop_assert!(runner.variables.iter().all(|(name, it)| shell::is_variable_name(name) && shell::is_literal(it)));
        }
    }

    #[test]
    fn a_printed_command_reads_back_with_the_same_variable(value in "[a-z '\"#=*\\\\]{0,12}") {
        let mut project = Project::default();
        project.runner.variables.insert("A".into(), value.clone());
        prop_assert_eq!(&shlex::split(&project.suite_command()).unwrap()[0], &format!("A={value}"));
    }

    #[test]
    fn a_file_pattern_matches_as_its_regular_expression_does(pattern in "[ab*?]{0,6}", name in "[ab]{0,6}") {
        let mut project = Project::default();
        let expression = regex::Regex::new(&format!("^{}$", pattern.replace('*', ".*").replace('?', "."))).unwrap();
        project.runner.patterns = vec![pattern];
        prop_assert_eq!(project.runner.collects(&name), expression.is_match(&name));
    }
}
