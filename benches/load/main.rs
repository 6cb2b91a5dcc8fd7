//! The service under load, on loopback: `cargo bench --bench load [intake|storm|growth|cases|workers]`.
//!
//! It needs Docker and `pgbench`. Each figure is a ratio of two things measured in this run.

mod cases;
mod growth;
mod rig;
mod sender;

use std::time::{Duration, Instant};

use rig::Rig;
use sender::Sender;

/// Of pgbench and of our sender alike.
const CONNECTIONS: usize = 16;
const ROUND: Duration = Duration::from_secs(5);
const ROUNDS: usize = 3;
const STORM: u64 = 10_000;
const BACKLOG: u64 = 16;

#[tokio::main(flavor = "current_thread")]
async fn main() {
    let chosen: Vec<_> = std::env::args()
        .skip(1)
        .filter(|argument| !argument.starts_with('-'))
        .collect();
    let wants = |name: &str| chosen.is_empty() || chosen.iter().any(|one| one == name);
    if wants("intake") {
        intake().await;
    }
    if wants("storm") {
        storm().await;
    }
    if wants("growth") {
        growth::measure().await;
    }
    if wants("cases") {
        cases::measure().await;
    }
    if wants("workers") {
        workers().await;
    }
}

/// Two workers reproduce crashes all along, during pgbench's rounds too.
async fn intake() {
    let rig = Rig::start().await;
    let sender = Sender::new(&rig);
    let _workers = rig.warm_workers(2).await;
    sender.send(CONNECTIONS, 500, Duration::MAX, true).await;
    rig.execute(
        "CREATE TABLE plain (id bigserial PRIMARY KEY, body bytea); ALTER TABLE plain ALTER body SET STORAGE EXTERNAL",
    )
    .await;
    let (mut theirs, mut ours, mut latencies) = (Vec::new(), Vec::new(), Vec::new());
    for _ in 0..ROUNDS {
        rig.execute("CHECKPOINT").await;
        theirs.push(rig.pgbench(
            "INSERT INTO plain (body) VALUES (convert_to(:body, 'UTF8'));",
            &sender::event(0),
        ));
        rig.execute("CHECKPOINT").await;
        let began = Instant::now();
        let round = sender.send(CONNECTIONS, u64::MAX, ROUND, true).await;
        ours.push(round.len() as f64 / began.elapsed().as_secs_f64());
        latencies.extend(round);
    }
    latencies.sort();
    assert_eq!(rig.count("runs").await, 2 + 500 + latencies.len() as i64);
    println!(
        "intake: {} bytes an event, {CONNECTIONS} connections, {} runs done meanwhile",
        sender::event(0).len(),
        rig.count("runs WHERE verdicts > 0").await
    );
    println!(
        "  pgbench {theirs:.0?}/s, crashcase {ours:.0?}/s, ratio of medians {:.2}",
        median(&ours) / median(&theirs)
    );
    println!(
        "  p50 {:.1?}, p99 {:.1?}, server's peak memory {} MB",
        latencies[latencies.len() / 2],
        latencies[latencies.len() * 99 / 100],
        rig.server.peak_mb()
    );
}

async fn storm() {
    let rig = Rig::start().await;
    let began = Instant::now();
    let sent = Sender::new(&rig)
        .send(CONNECTIONS, STORM, Duration::MAX, false)
        .await
        .len();
    let rate = sent as f64 / began.elapsed().as_secs_f64();
    assert_eq!((rig.count("runs").await, rig.count("jobs").await), (1, 1));
    println!("storm: {sent} events of one issue at {rate:.0}/s made 1 run");
}

async fn workers() {
    let rig = Rig::start().await;
    let sender = Sender::new(&rig);
    drop(rig.warm_workers(1).await);
    let mut seconds = [0.0; 2];
    for count in [1, 2, 2, 1] {
        sender.send(1, BACKLOG / 2, Duration::MAX, true).await;
        let (began, _workers) = (Instant::now(), rig.workers(count));
        rig.drained().await;
        seconds[count - 1] += began.elapsed().as_secs_f64();
    }
    assert_eq!(rig.count("runs WHERE status <> 'reproduced'").await, 0);
    let [one, two] = seconds;
    println!(
        "workers: {BACKLOG} crashes take one {one:.1} s and two {two:.1} s, ratio {:.2}",
        one / two
    );
}

fn median(values: &[f64]) -> f64 {
    let mut sorted = values.to_vec();
    sorted.sort_by(f64::total_cmp);
    sorted[sorted.len() / 2]
}
