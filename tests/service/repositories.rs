//! Repositories as teams have them: links, shallow copies and submodules.

use std::fs;
use std::os::unix::fs::symlink;
use std::sync::{Arc, Mutex};

use axum::http::{HeaderMap, StatusCode};

use crate::support::github::GitHub;
use crate::support::{World, git, ledger};

/// Makes the ledger import a package from the submodule `vendor/kit`, and gives that submodule's repository.
fn depend_on_kit(world: &World) -> std::path::PathBuf {
    let (kit, ledger) = (world.path("kit"), &world.repository);
    fs::create_dir(&kit)
        .and_then(|()| fs::write(kit.join("__init__.py"), ""))
        .unwrap();
    for command in ["init --quiet", "add .", "commit --quiet --message=Start"] {
        git(&kit, &Vec::from_iter(command.split(' ')));
    }
    git(
        ledger,
        &[
            "-c",
            "protocol.file.allow=always",
            "submodule",
            "add",
            "--quiet",
            "../kit",
            "vendor/kit",
        ],
    );
    git(
        ledger,
        &[
            "config",
            "--file=.gitmodules",
            "submodule.vendor/kit.url",
            "../kit.git",
        ],
    );
    fs::write(ledger.join("ledger/__init__.py"), "import vendor.kit\n").unwrap();
    kit
}

fn commit(world: &World) {
    git(&world.repository, &["add", "."]);
    git(
        &world.repository,
        &["commit", "--quiet", "--message=Change"],
    );
}

#[tokio::test]
async fn a_shallow_remote_with_links_and_submodules_gets_its_test_and_keeps_its_token() {
    let (world, seen) = (World::new(), Arc::new(Mutex::new(Vec::new())));
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let (other_host, requests) = (listener.local_addr().unwrap(), seen.clone());
    let note = async move |headers: HeaderMap| {
        requests
            .lock()
            .unwrap()
            .push(headers.contains_key("authorization"));
        StatusCode::NOT_FOUND
    };
    tokio::spawn(axum::serve(listener, axum::Router::new().fallback(note)).into_future());

    let (kit, ledger) = (depend_on_kit(&world), &world.repository);
    git(
        ledger,
        &[
            "-c",
            "protocol.file.allow=always",
            "submodule",
            "add",
            "--quiet",
            "../kit",
            "theme",
        ],
    );
    git(
        ledger,
        &[
            "config",
            "--file=.gitmodules",
            "submodule.theme.url",
            &format!("http://{other_host}/theme.git"),
        ],
    );
    fs::create_dir(ledger.join("checks"))
        .and_then(|()| fs::write(ledger.join("checks/test_none.py"), ""))
        .unwrap();
    symlink("checks", ledger.join("tests"))
        .and_then(|()| symlink("../../shared", ledger.join("notes")))
        .unwrap();
    commit(&world);
    let github = GitHub::start(&world).await;
    fs::write(
        github.folder.join("shallow"),
        git(ledger, &["rev-parse", "HEAD"]) + "\n",
    )
    .unwrap();
    git(
        &kit,
        &[
            "clone",
            "--quiet",
            "--bare",
            ".",
            github.folder.with_file_name("kit.git").to_str().unwrap(),
        ],
    );
    let (server, installation) = (world.serve(0).await, world.install_on(&github).await);

    let guarded = world.worker();
    let run = server.deliver(&installation, &ledger::crash(1)).await;
    world.ends_as(&run, "reproduced").await;
    assert!(
        seen.lock().unwrap().is_empty(),
        "a private address was asked"
    );
    let added = git(
        &github.folder,
        &["diff", "--name-only", "trunk", "crashcase/sentry-1"],
    );
    assert!(added.starts_with("checks/"), "{added}");

    drop(guarded);
    let _allowed = world.spawn(
        world
            .command(&["worker"])
            .env("CRASHCASE_ALLOWED_NETWORKS", "127.0.0.1/32"),
    );
    world
        .ends_as(
            &server.deliver(&installation, &ledger::message(2)).await,
            "refused",
        )
        .await;
    assert_eq!(*seen.lock().unwrap(), [false]);
}

#[tokio::test]
async fn a_submodule_that_is_out_of_reach_is_named_as_the_cause() {
    let world = World::new();
    depend_on_kit(&world);
    commit(&world);
    let github = GitHub::start(&world).await;
    let (server, installation) = (world.serve(1).await, world.install_on(&github).await);

    let run = world
        .ends_as(
            &server.deliver(&installation, &ledger::crash(1)).await,
            "refused",
        )
        .await;

    assert_eq!(run["reason"]["code"], "environment_failed");
    let message = run["reason"]["message"].as_str().unwrap();
    assert!(
        message.contains("`vendor/kit` is a submodule that could not be fetched"),
        "{message}"
    );
}
