//! How long `crashcase run` takes, against its floor: `cargo bench --bench engine -- FOLDER`.
//!
//! Each folder in FOLDER is one case: `event.json`, and the repository as `repo`. The floor is one hardened
//! `docker run` of plain pytest on the finished test. Each case runs once before it is timed, to fill the caches.

mod floor;

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::Instant;

use floor::Floor;
use serde_json::Value;

fn main() {
    let Some(folder) = std::env::args()
        .skip(1)
        .find(|argument| !argument.starts_with('-'))
    else {
        return println!("give a folder of cases, each a folder with `event.json` and `repo`");
    };
    let mut cases: Vec<PathBuf> = fs::read_dir(&folder)
        .expect("a folder of cases")
        .map(|entry| entry.unwrap().path())
        .collect();
    cases.sort();
    let (mut runs, mut ratios, mut steps) =
        (Vec::new(), Vec::new(), BTreeMap::<String, Vec<f64>>::new());
    println!(
        "{:44} {:>7} {:>7} {:>6}",
        "case", "run s", "floor s", "ratio"
    );
    for case in &cases {
        let out = tempfile::tempdir().unwrap();
        let floor = Floor::watch(&mut run(case, out.path()));
        let began = Instant::now();
        let status = run(case, out.path()).status().unwrap();
        let seconds = began.elapsed().as_secs_f64();
        assert!(
            matches!(status.code(), Some(0 | 1)),
            "{} ended with {status}",
            case.display()
        );
        runs.push(seconds);
        let verdict: Value =
            serde_json::from_slice(&fs::read(out.path().join("verdict.json")).unwrap()).unwrap();
        for timing in verdict["timings"].as_array().unwrap() {
            steps
                .entry(timing["step"].as_str().unwrap().to_owned())
                .or_default()
                .push(timing["milliseconds"].as_f64().unwrap() / 1000.0);
        }
        let name = case.file_name().unwrap().to_string_lossy();
        match verdict["test"]["path"].as_str() {
            Some(path) => {
                let floor = floor.expect("a confirming container").seconds(
                    path,
                    &fs::read_to_string(out.path().join("test.patch")).unwrap(),
                );
                ratios.push(seconds / floor);
                println!(
                    "{name:44} {seconds:7.2} {floor:7.2} {:6.1}",
                    seconds / floor
                );
            }
            None => println!("{name:44} {seconds:7.2} refused"),
        }
    }
    println!(
        "\nmedian run {:.2} s, slowest {:.2} s; median ratio to the floor {:.1}",
        median(&mut runs),
        runs[runs.len() - 1],
        median(&mut ratios)
    );
    for (step, mut seconds) in steps {
        println!("  {step:34} median {:.2} s", median(&mut seconds));
    }
}

fn run(case: &Path, out: &Path) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_crashcase"));
    command
        .arg("run")
        .arg(case.join("event.json"))
        .arg("--repo")
        .arg(case.join("repo"))
        .arg("--out")
        .arg(out);
    command.stdout(Stdio::null()).stderr(Stdio::null());
    command
}

/// Leaves the values sorted.
fn median(values: &mut [f64]) -> f64 {
    values.sort_by(f64::total_cmp);
    values.get(values.len() / 2).copied().unwrap_or(f64::NAN)
}
