//! `crashcase demo`

use std::fs;

use crate::support::{Finished, World, git};

#[tokio::test(flavor = "multi_thread")]
async fn the_demo_goes_from_red_to_green_beside_a_real_server_and_leaves_it_alone() {
    let world = World::new();
    let server = world.serve(0).await;
    let before = world.database().dump().await;
    let demo = |arguments| {
        let mut command = world.command(arguments);
        command.env(
            "CRASHCASE_LISTEN",
            server.origin.trim_start_matches("http://"),
        );
        command
    };

    let shown = Finished::of(&mut demo(&["demo", "--once"])).await.success();

    let mut rest = shown.as_str();
    for milestone in [
        "202 Accepted",
        "def test_",
        "reproduced",
        "verified",
        "1 failed",
        "1 passed",
    ] {
        rest = rest
            .split_once(milestone)
            .unwrap_or_else(|| panic!("`{milestone}` is missing from:\n{shown}"))
            .1;
    }
    assert!(
        !shown.contains("ines.okafor"),
        "the customer's address is in:\n{shown}"
    );
    let path_of = |name: &str| {
        rest.lines()
            .find_map(|line| line.trim().strip_prefix(name))
            .unwrap()
            .trim()
    };
    world.run(&["verify", path_of("evidence")]).await.success();
    assert_eq!(
        git(
            path_of("repository").as_ref(),
            &["rev-list", "--count", "main..crashcase/sentry-1"]
        ),
        "2"
    );

    let mut second = world.spawn(&mut demo(&["demo", "--recorder"]));
    second.logs("/join/").await;
    assert_eq!(second.terminate().await, Some(0));
    assert_eq!(
        fs::read_dir(world.data_dir.join("demo")).unwrap().count(),
        1
    );
    assert_eq!(world.database().dump().await, before);
}
