use super::{read, wanted};
use crate::python::environment::testing::snapshot;
use crate::python::project::Project;
use crate::repository::FileKind;

const APP: (&str, &str) = ("app.py", "");

#[test]
fn requirements_files_are_read_as_pip_reads_them() {
    let base = "Django==5.0 \\\n    --hash=sha256:ab \\\n    --hash=sha256:cd\n    # via -r base.in\n\
                Zope.Interface[Test] (>=5) ; sys_platform == 'linux'  # why\n-c ../pins.txt\n--no-binary :all:";
    let project = read(&[
        APP,
        ("requirements/base.txt", base),
        ("requirements/base.in", "ignored"),
        ("requirements/dev.txt", "-rextra.list\npytest"),
        ("requirements/extra.list", "faker"),
        ("requirements/docs.txt", "furo"),
        ("pins.txt", "six<2"),
    ])
    .unwrap();

    assert_eq!(
        wanted(&project),
        [
            "Runtime django==5.0",
            "Runtime zope-interface[test]>=5 ; sys_platform == 'linux'",
            "Constraint six<2",
            "Development faker",
            "Development pytest",
            "Optional furo",
        ]
    );
    assert_eq!(project.frameworks, ["django"]);
    assert_eq!(
        project.notes,
        ["`requirements/base.txt`, line 7: the option `--no-binary` is not used"]
    );
}

#[test]
fn a_requirements_file_means_the_same_in_every_encoding() {
    let text = "# Zoë's list\r\nflask==3.0\r\n";
    let little = |text: &str| {
        text.encode_utf16()
            .flat_map(u16::to_le_bytes)
            .collect::<Vec<_>>()
    };
    let big = |text: &str| {
        text.encode_utf16()
            .flat_map(u16::to_be_bytes)
            .collect::<Vec<_>>()
    };
    let (marked, legacy) = (
        format!("\u{feff}{text}"),
        text.chars().map(|c| c as u8).collect(),
    );
    for bytes in [
        little(&marked),
        big(&marked),
        little(text),
        marked.clone().into(),
        legacy,
        text.replace('\n', "").into(),
    ] {
        let mut snapshot = snapshot(&[APP, ("requirements.txt", "")]);
        snapshot.files.get_mut("requirements.txt").unwrap().content = bytes.into();
        assert_eq!(
            wanted(&Project::containing(&snapshot, APP.0).unwrap()),
            ["Runtime flask==3.0"]
        );
    }
}

#[test]
fn a_linked_file_is_followed_and_files_that_include_each_other_end() {
    let mut snapshot = snapshot(&[
        APP,
        ("requirements.txt", "a.txt"),
        ("a.txt", "-r b.txt\none"),
        ("b.txt", "-r a.txt\ntwo"),
    ]);
    snapshot.files.get_mut("requirements.txt").unwrap().kind = FileKind::Link;

    let lines = wanted(&Project::containing(&snapshot, APP.0).unwrap());

    assert!(lines.contains(&"Runtime one".into()) && lines.contains(&"Runtime two".into()));
}

#[test]
fn a_faulty_line_is_named_unless_the_service_does_not_need_it() {
    for (line, problem) in [
        ("flask=3", "`flask=3` has no valid version, such as `==1.2`"),
        (
            "-r ../outside.txt",
            "`../outside.txt` is not a file in the repository",
        ),
        (
            "-r /etc/hostname",
            "`/etc/hostname` is not a file in the repository",
        ),
        (
            "flask ; os_name == '${SECRET}'",
            "`flask ; os_name == '${SECRET}'` has an invalid marker",
        ),
    ] {
        let text = format!("six\n{line}");
        let error = read(&[APP, ("requirements.txt", &text)]).unwrap_err();
        assert_eq!(
            error.to_string(),
            format!("`requirements.txt` cannot be used at line 2: {problem}")
        );
        assert_eq!(
            read(&[APP, ("requirements-dev.txt", &text)])
                .unwrap()
                .notes
                .len(),
            1
        );
    }
}

#[test]
fn of_an_address_only_the_packages_name_is_kept() {
    let lines = "a @ git+https://me:pw@git.example/a.git@v1\n-e git+ssh://git@git.example/x#egg=b\n\
                 https://files.example/c_d-1.0-py3-none-any.whl\n./wheels/e-2.0.tar.gz\ngit+https://git.example/f.git@main";
    let project = read(&[APP, ("requirements.txt", lines)]).unwrap();

    assert_eq!(
        wanted(&project),
        ["a", "b", "c-d", "e", "f"].map(|name| format!("Runtime {name}"))
    );
    assert!(
        project
            .dependencies
            .requirements
            .iter()
            .all(|(requirement, _)| requirement.from_url)
    );
}

#[test]
fn pyproject_gives_dependencies_extras_and_groups() {
    let pyproject = r#"
        [project]
        name = "Shop"
        requires-python = ">=3.11"
        dependencies = ["fastapi>=0.100"]
        optional-dependencies = { postgres = ["asyncpg"], tests = ["httpx"] }
        [dependency-groups]
        dev = [{ include-group = "fakes" }]
        fakes = ["faker", { include-group = "dev" }]"#;
    let project = read(&[APP, ("pyproject.toml", pyproject)]).unwrap();

    assert_eq!(
        wanted(&project),
        [
            "Runtime fastapi>=0.100",
            "Development faker",
            "Optional faker",
            "Optional asyncpg",
            "Development httpx"
        ]
    );
    assert_eq!(project.python.unwrap().minors[0], 11);
    assert!(project.dependencies.provided.contains("shop"));
}

#[test]
fn poetrys_notation_becomes_the_standard_one() {
    let pyproject = r#"
        [tool.poetry.dependencies]
        python = "~3.10"
        a = "^1.2.3"
        b = { version = "^0.2", extras = ["x"], python = "<3.11" }
        c = "2.*"
        d = "*"
        e = { version = ">= 1, < 3", optional = true }
        f = "^1 || ^2"
        [tool.poetry.extras]
        worker = ["e"]
        [tool.poetry.group.test.dependencies]
        g = "~1.4.2""#;
    let lock = "[[package]]\nname = 'A'\nversion = '1.5'";
    let project = read(&[APP, ("pyproject.toml", pyproject), ("poetry.lock", lock)]).unwrap();

    assert_eq!(
        wanted(&project),
        [
            "Runtime a>=1.2.3, <2",
            "Runtime b[x]>=0.2, <0.3 ; python_version < '3.11'",
            "Runtime c==2.*",
            "Runtime d",
            "Runtime f",
            "Development g>=1.4.2, <1.5",
            "Optional e>=1, <3",
        ]
    );
    assert!(project.dependencies.locked["a"].contains("1.5"));
    assert_eq!(project.python.unwrap().minors, [10]);
}

#[test]
fn pipenvs_lock_speaks_alone_or_for_its_pipfile() {
    let lock = (
        "Pipfile.lock",
        r#"{"default": {"flask": {"version": "==3.0.0"}}, "develop": {"faker": {"version": "==1.0"}}}"#,
    );
    let pipfile = (
        "Pipfile",
        "[packages]\nflask = '*'\n[requires]\npython_version = '3.9'",
    );

    assert_eq!(
        wanted(&read(&[APP, lock]).unwrap()),
        ["Runtime flask", "Development faker"]
    );
    let project = read(&[APP, lock, pipfile]).unwrap();
    assert_eq!(wanted(&project), ["Runtime flask"]);
    assert!(project.dependencies.locked["flask"].contains("3.0.0"));
    assert_eq!(project.python.unwrap().minors, [9]);
}

#[test]
fn setuptools_files_are_read_without_being_run() {
    let cfg = "[options]\ninstall_requires =\n    flask>=2  # web\n    six; python_version<'3.9'\n[options.extras_require]\ntest = a; b";
    assert_eq!(
        wanted(&read(&[APP, ("setup.cfg", cfg)]).unwrap()),
        [
            "Runtime flask>=2",
            "Runtime six ; python_version<'3.9'",
            "Development a",
            "Development b"
        ]
    );
    let script = "from setuptools import setup\nNEEDS = [\n 'celery[redis]',  # it's the queue\n]\n\
                  setup(name='shop', install_requires=NEEDS, extras_require={'dev': ['faker'], 'x': read('x')})";
    assert_eq!(
        wanted(&read(&[APP, ("setup.py", script)]).unwrap()),
        ["Runtime celery[redis]", "Development faker"]
    );
}

#[test]
fn a_workspaces_own_projects_are_imported_and_bring_their_dependencies() {
    let project = read(&[
        ("services/api/src/api/main.py", ""),
        (
            "services/api/pyproject.toml",
            "[project]\nname = 'api'\ndependencies = ['acme-money', 'celery>=5']",
        ),
        (
            "services/celery/pyproject.toml",
            "[project]\nname = 'celery'\ndependencies = ['unrelated']",
        ),
        (
            "libs/money/pyproject.toml",
            "[project]\nname = 'acme-money'\ndependencies = ['babel']",
        ),
        ("libs/money/src/acme/money.py", ""),
        (
            "pyproject.toml",
            "[tool.uv.workspace]\n[dependency-groups]\ndev = ['pytest-asyncio']",
        ),
        ("uv.lock", "[[package]]\nname = 'babel'\nversion = '2.0'"),
    ])
    .unwrap();

    assert_eq!(
        wanted(&project),
        [
            "Runtime acme-money",
            "Runtime celery>=5",
            "Development pytest-asyncio",
            "Runtime babel"
        ]
    );
    assert_eq!(
        project.import_roots,
        ["services/api/src", "services/api", "libs/money/src"]
    );
    assert_eq!(
        project.dependencies.provided.iter().collect::<Vec<_>>(),
        ["acme-money", "api"]
    );
    assert!(project.dependencies.locked.contains_key("babel"));
}

#[test]
fn a_checked_in_distribution_counts_as_provided() {
    let project = read(&[
        APP,
        ("requirements.txt", ""),
        ("Py_Thing-1.0.dist-info/METADATA", ""),
    ])
    .unwrap();
    assert!(project.dependencies.provided.contains("py-thing"));
}

#[test]
fn a_wheel_that_uv_takes_from_the_repository_is_pinned_and_a_public_index_changes_nothing() {
    let pyproject = "
[project]
dependencies = ['own_kit', 'torch', 'lost']
[tool.uv]
index = [{name = 'cpu', url = 'https://download.pytorch.org/whl/cpu'}]
[tool.uv.sources]
own-kit = {path = './vendor/own_kit-1.2-py3-none-any.whl'}
lost = {path = '../lost-1.0-py3-none-any.whl'}
torch = [{git = 'x', marker = \"sys_platform == 'darwin'\"}, {index = 'cpu'}]";
    let files = [
        ("app.py", ""),
        ("pyproject.toml", pyproject),
        ("vendor/own_kit-1.2-py3-none-any.whl", "PK"),
    ];

    let project = read(&files).unwrap();

    assert_eq!(
        wanted(&project),
        [
            "Constraint own-kit==1.2",
            "Runtime own-kit",
            "Runtime torch",
            "Runtime lost"
        ]
    );
    let found = &project.dependencies;
    assert_eq!(found.wheels["own_kit-1.2-py3-none-any.whl"], "PK");
    assert!(found.own_indexes.is_empty() && found.exclusions.contains("lost"));
    assert!(!found.requirements.iter().any(|(it, _)| it.from_url));
}
