//! Which packages are installed, at which versions, and where their code runs.

use super::index::Index;
use crate::model::finding::{Refusal, RefusalCode};
use crate::python::environment::testing::{self, Prepared};

async fn prepare(
    index: &Index,
    files: &[(&str, &str)],
    in_event: &[(&str, &str)],
) -> Result<Prepared, Refusal> {
    // pip would ask this index for uv.
    crate::config::tools::uv(&testing::settings())
        .await
        .unwrap();
    let mut crash = testing::crash().await;
    crash.packages = in_event
        .iter()
        .map(|(name, version)| (name.to_string(), version.to_string()))
        .collect();
    Prepared::with(&index.settings(), files, &crash).await
}

async fn refusal(index: &Index, files: &[(&str, &str)]) -> String {
    let refusal = prepare(index, files, &[]).await.err().expect("a refusal");
    assert_eq!(refusal.code, RefusalCode::EnvironmentFailed);
    assert!(!refusal.message.contains("secret"), "{}", refusal.message);
    refusal.message
}

fn installed(prepared: &Prepared) -> String {
    let packages = prepared
        .environment
        .packages
        .iter()
        .filter(|(name, _)| *name != "pytest");
    packages
        .map(|(name, version)| format!("{name}=={version}"))
        .collect::<Vec<_>>()
        .join(" ")
}

async fn index_of(names: &[&str]) -> Index {
    let index = Index::start().await;
    for name in names {
        for version in ["1.0", "2.0", "3.0"] {
            index.wheel(name, version, &[], &[]).await;
        }
    }
    index
}

#[tokio::test]
async fn versions_follow_the_lock_and_then_the_event_where_the_repository_allows() {
    let index = index_of(&["open", "pinned", "locked", "undeclared", "deep"]).await;
    index.wheel("top", "1.0", &["deep"], &[]).await;
    let files = [
        ("app.py", ""),
        ("requirements.txt", "open>=1\npinned==2.0\nlocked\ntop"),
        ("uv.lock", "[[package]]\nname = 'locked'\nversion = '2.0'"),
    ];
    let event = ["Open", "pinned", "locked", "undeclared", "deep"].map(|name| (name, "1.0"));

    let prepared = prepare(&index, &files, &event).await.unwrap();

    assert_eq!(
        installed(&prepared),
        "deep==1.0 locked==2.0 open==1.0 pinned==2.0 top==1.0"
    );
    index.take_requests();
    assert_eq!(
        prepare(&index, &files, &event)
            .await
            .unwrap()
            .environment
            .sha256,
        prepared.environment.sha256
    );
    assert_eq!(
        index.take_requests(),
        [""; 0],
        "the second time needs no index"
    );
}

#[tokio::test]
async fn a_repository_that_declares_nothing_gets_those_of_the_events_packages_that_exist() {
    let index = index_of(&["known", "odd"]).await;
    let event = [
        ("known", "2.0"),
        ("private", "1.0"),
        ("-r /etc/passwd", "1"),
        ("odd", "1.0\n--index-url x"),
    ];

    assert_eq!(
        installed(&prepare(&index, &[("app.py", "")], &event).await.unwrap()),
        "known==2.0"
    );
}

#[tokio::test]
async fn the_repositorys_own_distribution_is_never_installed_but_knows_its_version() {
    let index = index_of(&["shop"]).await;
    index.wheel("shop-plugin", "1.0", &["shop"], &[]).await;
    let pyproject = "[project]\nname = 'shop'\nversion = '4.2'\ndependencies = ['shop-plugin']";

    let prepared = prepare(
        &index,
        &[("shop.py", ""), ("pyproject.toml", pyproject)],
        &[("shop", "1.0")],
    )
    .await
    .unwrap();

    assert_eq!(installed(&prepared), "shop-plugin==1.0");
    assert_eq!(
        prepared
            .output("from importlib.metadata import version; print(version('shop'))")
            .await,
        "4.2"
    );
}

#[tokio::test]
async fn a_packages_code_runs_only_in_the_sandbox() {
    let (index, outside) = (Index::start().await, tempfile::tempdir().unwrap());
    let trace = format!(
        "import os; os.path.isdir({0:?}) and open({0:?} + '/ran', 'w')",
        outside.path()
    );
    let hook = format!("{trace}; os.environ['HOOKED'] = 'yes'");
    index
        .wheel(
            "hooked",
            "1.0",
            &[],
            &[("hook.pth", &hook), ("sitecustomize.py", &trace)],
        )
        .await;
    index.source("source-only", "1.0", &trace).await;
    let setup = format!(
        "{trace}\nfrom setuptools import setup\nsetup(name='app', install_requires=['hooked'])"
    );
    let files = [
        ("app.py", ""),
        ("setup.py", &setup),
        ("requirements.txt", "-e .\nsource-only"),
    ];

    let prepared = prepare(&index, &files, &[]).await.unwrap();

    let script = "import os, source_only; print(os.environ['HOOKED'], os.path.exists(source_only.__cached__))";
    assert_eq!(prepared.output(script).await, "yes True");
    assert!(!outside.path().join("ran").exists());
}

#[tokio::test]
async fn neither_the_repository_nor_a_package_can_send_crashcase_to_another_address() {
    let (index, other) = (index_of(&["plain"]).await, Index::start().await);
    let url = format!("http://{}", other.address);
    index
        .wheel(
            "redirecting",
            "1.0",
            &[&format!("far @ {url}/far-1.0-py3-none-any.whl")],
            &[],
        )
        .await;
    let lines = format!(
        "-i {url}\n--extra-index-url={url}\n-f {url}\n-r {url}/r.txt\nfar @ {url}/far.zip\n{url}/x\nplain"
    );
    let configuration = format!("index-url = '{url}'");

    let files = [
        ("app.py", ""),
        ("requirements.txt", &lines),
        ("uv.toml", &configuration),
    ];
    assert_eq!(
        installed(&prepare(&index, &files, &[]).await.unwrap()),
        "plain==3.0"
    );
    assert!(
        refusal(
            &index,
            &[("app.py", ""), ("requirements.txt", "redirecting")]
        )
        .await
        .contains("far")
    );
    assert_eq!(other.take_requests(), [""; 0]);
}

#[tokio::test]
async fn a_package_without_a_wheel_yields_to_its_twin_or_is_left_out_unless_it_is_imported() {
    let index = index_of(&["psycopg2-binary"]).await;
    index
        .source("psycopg2", "2.0", "raise SystemExit('not to be built')")
        .await;
    index
        .source("native", "1.0", "raise SystemExit('gcc is missing')")
        .await;
    let requirements = ("requirements.txt", "psycopg2==2.0\nnative==1.0");

    let prepared = prepare(&index, &[("app.py", "import psycopg2"), requirements], &[])
        .await
        .unwrap();
    assert_eq!(installed(&prepared), "psycopg2-binary==2.0");
    assert!(!prepared.environment.packages.contains_key("native"));

    let message = refusal(&index, &[("app.py", "import native"), requirements]).await;
    assert!(
        ["`native`", "`app.py`", "gcc is missing"]
            .iter()
            .all(|part| message.contains(part)),
        "{message}"
    );
}

#[tokio::test]
async fn a_package_that_no_index_has_is_named() {
    let index = index_of(&["known"]).await;
    for (name, line) in [
        ("private", "private==1.0"),
        ("known", "known==9.0"),
        ("known", "known>9"),
    ] {
        let message = refusal(
            &index,
            &[
                ("app.py", &format!("import {name}")),
                ("requirements.txt", line),
            ],
        )
        .await;
        assert!(message.contains(name), "{message}");
    }
}

#[tokio::test]
async fn test_requirements_are_installed_and_give_way_to_the_services_own() {
    let index = index_of(&["core", "helper", "ruff"]).await;
    index.wheel("picky", "1.0", &["core==3.0"], &[]).await;
    let files = [
        ("app.py", ""),
        ("requirements.txt", "core<3"),
        ("requirements-dev.txt", "helper==1.0\npicky\nruff\ngone"),
    ];

    assert_eq!(
        installed(&prepare(&index, &files, &[]).await.unwrap()),
        "core==2.0 helper==1.0"
    );
}

#[tokio::test]
async fn a_frozen_list_wins_over_its_packages_ranges_but_open_ranges_that_clash_are_refused() {
    let index = index_of(&["core"]).await;
    index.wheel("picky", "1.0", &["core==3.0"], &[]).await;

    let frozen = prepare(
        &index,
        &[
            ("app.py", ""),
            ("requirements.txt", "core==1.0\npicky==1.0"),
        ],
        &[],
    )
    .await
    .unwrap();
    assert_eq!(installed(&frozen), "core==1.0 picky==1.0");
    let message = refusal(
        &index,
        &[("app.py", ""), ("requirements.txt", "core<3\npicky")],
    )
    .await;
    assert!(
        message.contains("picky") && message.contains("core"),
        "{message}"
    );
}

#[tokio::test]
async fn the_binary_twin_has_the_version_of_psycopg() {
    let index = index_of(&["psycopg-binary"]).await;
    index
        .wheel("psycopg", "2.0", &["psycopg-c==2.0"], &[])
        .await;
    index
        .source("psycopg-c", "2.0", "raise SystemExit('not to be built')")
        .await;

    let prepared = prepare(
        &index,
        &[("app.py", ""), ("requirements.txt", "psycopg")],
        &[],
    )
    .await
    .unwrap();

    assert_eq!(installed(&prepared), "psycopg==2.0 psycopg-binary==2.0");
}

#[tokio::test]
async fn uvs_sources_overrides_and_exclusions_decide_what_is_installed() {
    let index = index_of(&["deep", "heavy", "forked", "inner"]).await;
    index.wheel("top", "1.0", &["deep<2", "heavy"], &[]).await;
    let pyproject = "
[project]
dependencies = ['top', 'Forked', 'inner']
[tool.uv]
override-dependencies = ['deep==2.0']
exclude-dependencies = ['heavy']
[tool.uv.sources]
forked = [{git = 'https://git.invalid/forked', marker = \"sys_platform == 'linux'\"}]
inner = {index = 'own'}
[[tool.uv.index]]
name = 'own'
url = 'https://own.invalid/simple'";
    let (mut settings, private) = (index.settings(), Index::start().await);
    settings.private_indexes = private.settings().private_indexes;
    crate::config::tools::uv(&testing::settings())
        .await
        .unwrap();

    let files = [("app.py", ""), ("pyproject.toml", pyproject)];
    let prepared = Prepared::with(&settings, &files, &testing::crash().await).await;

    assert_eq!(installed(&prepared.unwrap()), "deep==2.0 top==1.0");
}
