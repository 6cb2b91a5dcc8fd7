//! The service under load, on loopback: `cargo bench --bench load [intake|storm|growth|cases|workers]`.
//!
//! It needs Docker and `pgbench`. Each figure is a ratio of two things measured in this run.

mod cases;
mod growth;
mod rig;
mod sender;

use std::collections::BTreeMap;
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
        intake(0).await;
        intake(2).await;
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

/// The workers reproduce crashes all along, during pgbench's rounds too.
async fn intake(workers: usize) {
    let rig = Rig::start().await;
    let sender = Sender::new(&rig);
    let _workers = match workers {
        0 => None,
        count => Some(rig.warm_workers(count).await),
    };
    let warming = rig.count("runs").await;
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
            &sender::event(),
        ));
        rig.execute("CHECKPOINT").await;
        let began = Instant::now();
        let round = sender.send(CONNECTIONS, u64::MAX, ROUND, true).await;
        ours.push(round.len() as f64 / began.elapsed().as_secs_f64());
        latencies.extend(round);
    }
    latencies.sort();
    assert_eq!(
        rig.count("runs").await,
        warming + 500 + latencies.len() as i64
    );
    println!(
        "intake with {workers} workers: {} bytes an event, {CONNECTIONS} connections, {} runs done meanwhile",
        sender::event().len(),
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
    let mut spent = BTreeMap::<usize, (f64, f64)>::new();
    for count in [1, 4, 4, 1] {
        sender.send(1, BACKLOG / 2, Duration::MAX, true).await;
        let (began, used) = (Instant::now(), processor_seconds());
        let _workers = rig.workers(count);
        rig.drained().await;
        let (wall, processor) = spent.entry(count).or_default();
        *wall += began.elapsed().as_secs_f64();
        *processor += processor_seconds() - used;
    }
    assert_eq!(rig.count("runs WHERE status <> 'reproduced'").await, 0);
    for (count, (wall, processor)) in &spent {
        println!(
            "workers: with {count}, {BACKLOG} crashes take {wall:.1} s, and each {:.2} s of processor time: {:.2} of that with one",
            processor / BACKLOG as f64,
            processor / spent[&1].1
        );
    }
}

/// Of the whole machine, since containers are Docker's children and not ours.
fn processor_seconds() -> f64 {
    let stat = std::fs::read_to_string("/proc/stat").unwrap();
    let ticks: Vec<f64> = stat
        .split_whitespace()
        .skip(1)
        .map_while(|number| number.parse().ok())
        .collect();
    let [user, nice, system, _idle, _waiting, hard, soft, ..] = ticks[..] else {
        panic!("/proc/stat is cut short");
    };
    (user + nice + system + hard + soft) / 100.0
}

fn median(values: &[f64]) -> f64 {
    let mut sorted = values.to_vec();
    sorted.sort_by(f64::total_cmp);
    sorted[sorted.len() / 2]
}
