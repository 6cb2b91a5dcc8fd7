//! Times the store's own statements for a claim and for a list of runs, on a small database and on a large one.

use std::time::{Duration, Instant};

use sqlx::{Connection, PgConnection};
use uuid::Uuid;

use crate::median;
use crate::rig::Rig;

pub const SIZES: [u32; 2] = [10_000, 1_000_000];
pub const SAMPLES: usize = 500;
const TAKE_TURN: &str = include_str!("../../src/store/sql/take_turn.sql");
const LEASE_OLDEST: &str = include_str!("../../src/store/sql/lease_oldest.sql");
const LIST_RUNS: &str = include_str!("../../src/store/sql/list_runs.sql");
const STATUSES: [&str; 5] = ["queued", "running", "reproduced", "refused", "failed"];

pub async fn measure() {
    let (rigs, mut connections) = ([Rig::start().await, Rig::start().await], Vec::new());
    for (rig, size) in rigs.iter().zip(SIZES) {
        fill(rig, size).await;
        connections.push(rig.connect().await);
    }
    // In turns, so that whatever else the machine does slows both alike.
    let mut times: [[Vec<f64>; 2]; 2] = Default::default();
    for _ in 0..SAMPLES {
        for (index, connection) in connections.iter_mut().enumerate() {
            times[0][index].push(milliseconds(claim(connection)).await);
            times[1][index].push(milliseconds(list(connection)).await);
        }
    }
    println!(
        "growth: {} runs against {}, half of them queued",
        SIZES[0], SIZES[1]
    );
    for (name, [small, large]) in ["claim", "list"]
        .into_iter()
        .zip(times.map(|pair| pair.map(|it| median(&it))))
    {
        println!(
            "  {name} {small:.2} ms and {large:.2} ms, ratio {:.2}",
            large / small
        );
    }
}

async fn fill(rig: &Rig, runs: u32) {
    rig.execute(&format!(
        "INSERT INTO runs (id, installation_id, origin, issue, project, repository, status)
         SELECT lpad(to_hex(number), 32, '0')::uuid, id, 'webhook', number, '{{}}', 'acme/ledger',
             (ARRAY['queued', 'reproduced', 'queued', 'refused'])[number % 4 + 1]
         FROM installations, generate_series(1, {runs}) AS number;
         INSERT INTO jobs (run_id, installation_id, kind, lane)
         SELECT id, installation_id, 'reproduce', 3 FROM runs WHERE status = 'queued'"
    ))
    .await;
    rig.execute("VACUUM ANALYZE").await;
    rig.execute("CHECKPOINT").await;
}

async fn claim(connection: &mut PgConnection) {
    let mut transaction = connection.begin().await.unwrap();
    let (installation, is_capped): (Uuid, bool) = sqlx::query_as(TAKE_TURN)
        .fetch_one(&mut *transaction)
        .await
        .unwrap();
    let lease = sqlx::query(LEASE_OLDEST)
        .bind(installation)
        .bind(is_capped)
        .bind(Uuid::now_v7());
    lease
        .bind(Duration::from_secs(3600))
        .fetch_one(&mut *transaction)
        .await
        .unwrap();
    transaction.commit().await.unwrap();
}

async fn list(connection: &mut PgConnection) {
    let query = sqlx::query(LIST_RUNS)
        .bind(None::<Vec<Uuid>>)
        .bind(STATUSES)
        .bind(Uuid::max())
        .bind(100_i64);
    assert_eq!(
        query
            .bind(None::<String>)
            .fetch_all(connection)
            .await
            .unwrap()
            .len(),
        100
    );
}

pub async fn milliseconds(work: impl Future<Output = ()>) -> f64 {
    let began = Instant::now();
    work.await;
    began.elapsed().as_secs_f64() * 1000.0
}
