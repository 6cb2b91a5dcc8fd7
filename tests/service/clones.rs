//! The copies of a repository that workers fetch, and a local one that takes the test itself.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use serde_json::{Value, json};

use crate::publishing::{BRANCH, fetched_copy};
use crate::support::github::GitHub;
use crate::support::{Finished, World, git, ledger};

#[tokio::test(flavor = "multi_thread")]
async fn workers_share_one_fetched_copy_and_keep_it_current() {
    let world = World::new();
    let (server, github) = (world.serve(0).await, GitHub::start(&world).await);
    let installation = world.install_on(&github).await;
    let mut runs = Vec::new();
    for issue in 1..=6 {
        runs.push(server.deliver(&installation, &ledger::message(issue)).await);
    }
    let workers =
        [(); 2].map(|()| world.spawn(world.command(&["worker"]).env("CRASHCASE_WORKERS", "3")));
    for run in &runs {
        world.ends_as(run, "refused").await;
    }

    let left_by_a_killed_git = fetched_copy(&world).join("refs/heads/trunk.lock");
    fs::write(left_by_a_killed_git, "").unwrap();
    git(
        &world.repository,
        &["commit", "--quiet", "--amend", "--message=Rewrite history"],
    );
    git(
        &world.repository,
        &["push", "--quiet", "--force", "../github.git", "trunk"],
    );
    let run = server.deliver(&installation, &ledger::message(7)).await;
    world.ends_as(&run, "refused").await;

    let verdict = fs::read_to_string(world.export(&run).await.join("verdict.json")).unwrap();
    assert!(verdict.contains(&git(&world.repository, &["rev-parse", "HEAD"])));
    assert!(
        workers
            .iter()
            .all(|worker| !worker.log().contains("will try again"))
    );
    assert!(
        github.exchanges().is_empty(),
        "a refusal is silent on GitHub"
    );

    let mut wrong_token = world.installation_add(&["--github-api", &github.api]);
    let added = Finished::of(wrong_token.env("GITHUB_TOKEN", "expired-token"))
        .await
        .json();
    let run = server
        .deliver(added["id"].as_str().unwrap(), &ledger::message(1))
        .await;
    assert!(
        !world
            .waits_for(&run, "fetch_failed")
            .await
            .to_string()
            .contains("expired-token")
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn with_no_token_the_test_goes_to_a_local_branch_and_nothing_else_changes() {
    let world = World::new();
    let repository = &world.repository;
    fs::write(repository.join("staged.txt"), "staged").unwrap();
    git(repository, &["add", "staged.txt"]);
    ledger::apply_fix(repository);
    let hook = repository.join(".git/hooks/reference-transaction");
    fs::create_dir_all(hook.parent().unwrap()).unwrap();
    fs::write(&hook, "#!/bin/sh\ntouch hook-ran\n").unwrap();
    fs::set_permissions(&hook, fs::Permissions::from_mode(0o755)).unwrap();
    let state = || {
        let status = git(
            repository,
            &["--no-optional-locks", "status", "--porcelain=2", "--branch"],
        );
        (status, fs::read(repository.join(".git/index")).unwrap())
    };
    let before = state();
    let server = world.serve(1).await;

    let mut tips = Vec::new();
    for installation in [
        world.install_locally(&[]).await,
        world.install_locally(&[]).await,
    ] {
        let run = world
            .ends_as(
                &server.deliver(&installation, &ledger::crash(1)).await,
                "reproduced",
            )
            .await;
        assert_eq!(
            (&run["branch"], &run["pull_request_url"]),
            (&json!(BRANCH), &Value::Null)
        );
        tips.push(git(repository, &["rev-parse", BRANCH]));
    }

    assert_eq!(tips[0], tips[1]);
    assert_eq!(state(), before);
    let changes = git(
        repository,
        &[
            "log",
            "--format=",
            "--name-status",
            &format!("trunk..{BRANCH}"),
        ],
    );
    assert!(
        changes.starts_with("A\t") && changes.lines().count() == 1,
        "{changes}"
    );
}
