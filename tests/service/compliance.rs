//! Each piece of evidence reaches Drata and Vanta once, whatever goes wrong on the way.

use std::fs;

use serde_json::json;

use crate::support::compliance::{DRATA_KEY, Drata, VANTA_SECRET, Vanta};
use crate::support::{Fake, Fault, Finished, Team, ledger};

pub async fn connect(team: &Team) -> (Fake<Drata>, Fake<Vanta>) {
    let (drata, vanta) = (
        Fake::start(Drata::default()).await,
        Fake::start(Vanta::default()).await,
    );
    let flags = format!(
        "installation edit {} --drata-url {}/public/v2 --drata-workspace 7 --drata-owner 12 --drata-controls 3,4 \
         --vanta-url {} --vanta-client-id vci_1 --vanta-document crash-records \
         --secret drata_api_key --secret vanta_client_secret",
        team.installation, drata.origin, vanta.origin
    );
    let mut edit = team.world.command(&Vec::from_iter(flags.split(' ')));
    Finished::of(
        edit.env("DRATA_API_KEY", DRATA_KEY)
            .env("VANTA_CLIENT_SECRET", VANTA_SECRET),
    )
    .await
    .success();
    (drata, vanta)
}

#[tokio::test(flavor = "multi_thread")]
async fn evidence_is_pushed_once_through_errors_and_lost_answers() {
    let team = Team::new("").await;
    let Team {
        world,
        server,
        installation,
        ..
    } = &team;
    let (drata, vanta) = connect(&team).await;
    let worker = world.worker();
    let refuse = async |issue| {
        let run = server.deliver(installation, &ledger::message(issue)).await;
        team.settle().await;
        let notices = world.run_by_id(&run).await["notices"].take();
        (run, json!([notices[0]["status"], notices[1]["status"]]))
    };

    drata.fail("POST", Fault::Refuse(500, "", &[]));
    drata.fail("POST", Fault::LoseAnswer);
    vanta.fail("uploads", Fault::Refuse(429, "", &[("retry-after", "30")]));
    let (run, statuses) = refuse(1).await;
    assert_eq!(statuses, json!(["sent", "sent"]));
    let evidence = fs::read_to_string(world.export(&run).await.join("evidence.json")).unwrap();
    assert_eq!(
        (
            drata.state().items[0].all("file"),
            vanta.state().uploads[0].all("file")
        ),
        (vec![&*evidence], vec![&*evidence])
    );
    assert_eq!(drata.state().items[0].all("controlIds"), ["3", "4"]);
    assert_eq!(
        (
            drata.state().items.len(),
            vanta.state().tokens_made,
            vanta.count("submit")
        ),
        (1, 1, 0)
    );

    drata.fail("GET", Fault::Refuse(412, "", &[]));
    vanta.fail("uploads", Fault::LoseAnswer);
    let (run, statuses) = refuse(2).await;
    assert_eq!(statuses, json!(["failed", "failed"]));
    assert!(
        world
            .run(&["runs"])
            .await
            .success()
            .contains("accept the API's terms in Drata")
    );
    world.run(&["runs", "retry", &run]).await.success();
    team.settle().await;
    // The retry's own verdict is a third piece of evidence.
    assert_eq!(
        (drata.state().items.len(), vanta.state().uploads.len()),
        (3, 3)
    );

    team.edit("--vanta-submit").await;
    let checked = world
        .run(&["installation", "check", installation])
        .await
        .stdout;
    assert!(
        checked.contains("ok      Drata") && checked.contains("ok      Vanta"),
        "{checked}"
    );
    assert_eq!(
        refuse(3).await.1,
        json!(["sent", "sent"]),
        "the check has revoked the worker's token"
    );
    assert_eq!((vanta.state().uploads.len(), vanta.count("submit")), (4, 1));

    team.edit("--dry-run").await;
    assert_eq!(refuse(4).await.1, json!([null, null]));
    let kept = world.database().dump().await + &worker.log();
    assert!(!kept.contains(DRATA_KEY) && !kept.contains(VANTA_SECRET));
    assert_eq!(kept.matches("evidence_pushed").count(), 7);
    let edit = world
        .run(&["installation", "edit", installation, "--drata-owner="])
        .await;
    edit.assert_failure(2, "--drata-owner is required");
    let admin = world
        .user(server, "admin@example.com", "--role admin")
        .await;
    let moved = admin
        .api(
            "PATCH",
            &format!("/installations/{installation}"),
            json!({"drata_url": vanta.origin}),
        )
        .await;
    moved.assert(400, "must be entered again");
}
