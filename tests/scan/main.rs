//! `crashcase scan` and `crashcase doctor`, through the built binary.

use std::fs;
use std::path::Path;
use std::process::Command;

use serde_json::{Value, json};
use tempfile::TempDir;

const MONOREPO: [(&str, &str); 5] = [
    (
        "api/pyproject.toml",
        "[project]\nrequires-python = '>=3.11'\ndependencies = ['fastapi', 'SQLAlchemy']",
    ),
    ("api/src/api/main.py", ""),
    ("api/tests/conftest.py", ""),
    ("web/index.ts", ""),
    ("README.md", ""),
];

fn repository(files: &[(&str, &str)]) -> TempDir {
    let folder = tempfile::tempdir().unwrap();
    for (path, text) in files {
        let path = folder.path().join(path);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, text).unwrap();
    }
    for arguments in [
        "init",
        "add .",
        "-c user.name=Test -c user.email=test@example.com commit --message=Start",
    ] {
        let mut git = Command::new("git");
        git.current_dir(&folder)
            .env("GIT_CONFIG_GLOBAL", "/dev/null")
            .args(arguments.split(' '));
        assert!(git.output().unwrap().status.success());
    }
    folder
}

/// The exit code, and what was printed to stdout and stderr.
fn crashcase(folder: &Path, variables: &[(&str, &str)], arguments: &str) -> (i32, String) {
    let mut command = Command::new(env!("CARGO_BIN_EXE_crashcase"));
    command
        .current_dir(folder)
        .env_remove("DATABASE_URL")
        .envs(variables.iter().copied());
    let output = command.args(arguments.split(' ')).output().unwrap();
    (
        output.status.code().unwrap(),
        String::from_utf8([output.stdout, output.stderr].concat()).unwrap(),
    )
}

#[test]
fn scan_shows_what_it_understood() {
    let expected = "\
Source files: Python 2, TypeScript 1

Project api
  Python        >=3.11 (api/pyproject.toml)
  dependencies  api/pyproject.toml
  frameworks    fastapi, sqlalchemy
  import roots  api/src, api
  test folder   api/tests
  test command  cd api && PYTHONPATH=src python -m pytest
";
    assert_eq!(
        crashcase(repository(&MONOREPO).path(), &[], "scan"),
        (0, expected.into())
    );
}

#[test]
fn scan_prints_json() {
    let folder = repository(&[("app.py", ""), ("requirements.txt", "flask")]);
    let (code, printed) = crashcase(folder.path(), &[], "scan --repo . --json");
    let scan: Value = serde_json::from_str(&printed).unwrap();

    assert_eq!((code, &scan["languages"]), (0, &json!({"Python": 1})));
    assert_eq!(
        scan["projects"],
        json!([{
            "root": ".", "import_roots": ["."], "test_folder": "tests", "python": null, "frameworks": ["flask"],
            "tests_use_postgres": false,
            "runner": {
                "kind": "pytest", "arguments": ["-m", "pytest"], "variables": {}, "preparation": [],
                "patterns": ["test_*.py", "*_test.py"], "takes_names": true, "source": null,
            },
            "dependency_files": ["requirements.txt"], "image": null, "notes": [],
        }])
    );
}

#[test]
fn scan_names_a_faulty_file_and_a_missing_repository() {
    let folder = repository(&[("app.py", ""), ("pyproject.toml", "[project]\nname = shop")]);

    let (code, printed) = crashcase(folder.path(), &[], "scan");
    assert!(
        code == 2 && printed.starts_with("error: `pyproject.toml` is not valid at line 2"),
        "{printed}"
    );
    let (code, printed) = crashcase(folder.path(), &[], "scan --repo nowhere");
    assert!(code == 2 && printed.contains("`nowhere`"), "{printed}");
}

#[test]
fn the_check_names_every_missing_variable_and_passes_once_its_advice_is_followed() {
    let folder = repository(&[
        (
            "app.py",
            "import os\nKEY = os.environ['SIGNING_KEY']\nWORKERS = int(os.environ['WORKERS'])",
        ),
        ("tests/conftest.py", "import app"),
        (
            "tests/test_app.py",
            "def test_log():\n    open('app.log', 'w').close()",
        ),
    ]);
    let data = concat!(env!("CARGO_MANIFEST_DIR"), "/target/test-data");
    let variables = [
        ("CRASHCASE_DATA_DIR", data),
        ("CRASHCASE_BASE_IMAGE", "local"),
    ];

    let (code, printed) = crashcase(folder.path(), &variables, "scan --check");
    assert!(
        code == 1 && printed.contains("`KeyError: 'SIGNING_KEY'` at app.py, line 2"),
        "{printed}"
    );
    let advice = printed
        .lines()
        .find(|line| line.contains("next step"))
        .unwrap();
    let lines: Vec<&str> = advice.split('`').skip(1).step_by(2).collect();
    assert_eq!(
        lines,
        [
            "[variables]",
            "SIGNING_KEY = \"placeholder\"",
            "WORKERS = \"1\""
        ]
    );

    fs::write(folder.path().join("crashcase.toml"), lines.join("\n")).unwrap();
    let (code, printed) = crashcase(folder.path(), &variables, "scan --check --json");
    let scan: Value = serde_json::Deserializer::from_str(&printed)
        .into_iter()
        .next()
        .unwrap()
        .unwrap();
    assert_eq!(
        (code, &scan["check"]["projects"][0]["test"]),
        (0, &json!("tests/test_app.py::test_log")),
        "{printed}"
    );
    assert!(!folder.path().join("app.log").exists());
}

#[test]
fn the_check_fails_where_there_is_nothing_to_run() {
    let (code, printed) = crashcase(repository(&[("README.md", "")]).path(), &[], "scan --check");

    assert!(code == 1 && printed.contains("no Python test"), "{printed}");
}

#[test]
fn doctor_passes_here_and_names_the_remedy_for_what_is_missing() {
    let folder = tempfile::tempdir().unwrap();
    let data = (
        "CRASHCASE_DATA_DIR",
        &*format!("{}/data", folder.path().display()),
    );

    let (code, printed) = crashcase(folder.path(), &[data], "doctor");
    assert_eq!(
        (
            code,
            printed
                .lines()
                .filter(|line| line.starts_with("ok "))
                .count()
        ),
        (0, 8),
        "{printed}"
    );

    let no_docker = (
        "DOCKER_HOST",
        &*format!("unix://{}/none.sock", folder.path().display()),
    );
    let no_postgres = (
        "DATABASE_URL",
        &*format!(
            "postgres://me:secret@localhost/x?host={}",
            folder.path().display()
        ),
    );
    let (code, printed) = crashcase(folder.path(), &[data, no_docker, no_postgres], "doctor");
    assert_eq!(
        (code, printed.matches("FAILED").count()),
        (3, 2),
        "{printed}"
    );
    assert!(
        printed.contains("remedy: start Docker")
            && printed.contains("remedy: correct DATABASE_URL"),
        "{printed}"
    );
    assert!(!printed.contains("secret"), "{printed}");
}
