//! One hardened `docker run` of plain pytest, with the image, volumes and limits of a container that crashcase used.

use std::io::Write;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use serde_json::Value;

const RUNS: usize = 3;
/// The tests' own set-up needs a writable tree, and Django's runner where the project has it. Nothing watches the test.
const PYTEST: &str = "
import json, os, sys
sys.path.append('/probe')
from crashcase_probe import places, tree
setup = json.loads(os.environ['CRASHCASE_SETUP'])
for folder in (places.SCRATCH, places.HOME):
    os.makedirs(folder, exist_ok=True)
os.environ.update(TMPDIR=places.SCRATCH, HOME=places.HOME)
tree.enter(setup['root'], setup['copied'], setup['largest_copy'])
from crashcase_probe import session
test = session._write(sys.argv[1], sys.stdin.read())
class Plain(session.Session):
    def _under_pytest(self):
        session._exit(self._pytest([test], object()))
Plain(None, {'mode': 'plain'}, setup['runner']).run()
";

/// What `docker inspect` says of the container.
pub struct Floor(Value);

impl Floor {
    /// Runs crashcase, and keeps the last container in which it confirmed a test.
    pub fn watch(crashcase: &mut Command) -> Option<Self> {
        let (mut child, mut found) = (crashcase.spawn().unwrap(), None);
        while child.try_wait().unwrap().is_none() {
            let ids = docker(&["ps", "--quiet", "--filter", "label=crashcase.owner"]);
            let described: Value =
                serde_json::from_str(&docker(&[vec!["inspect"], ids.lines().collect()].concat()))
                    .unwrap_or_default();
            let is_ours = |container: &&Value| {
                let owner = container["Config"]["Labels"]["crashcase.owner"]
                    .as_str()
                    .unwrap_or_default();
                owner
                    .split(|c: char| !c.is_ascii_digit())
                    .any(|number| number == child.id().to_string())
            };
            let confirms = |container: &&Value| {
                texts(&container["Config"]["Env"]).any(|variable| variable == "PYTHONHASHSEED=1")
            };
            found = described
                .as_array()
                .into_iter()
                .flatten()
                .filter(is_ours)
                .find(confirms)
                .cloned()
                .map(Self)
                .or(found);
            std::thread::sleep(Duration::from_millis(150));
        }
        found
    }

    /// The fastest of a few runs.
    pub fn seconds(&self, path: &str, patch: &str) -> f64 {
        let source: String = patch
            .lines()
            .skip_while(|line| !line.starts_with("@@"))
            .filter_map(|line| Some(format!("{}\n", line.strip_prefix('+')?)))
            .collect();
        let time = |_| {
            let began = Instant::now();
            let mut child = Command::new("docker")
                .args(self.arguments(path))
                .stdin(Stdio::piped())
                .stdout(Stdio::piped())
                .spawn()
                .unwrap();
            child
                .stdin
                .take()
                .unwrap()
                .write_all(source.as_bytes())
                .unwrap();
            let output = child.wait_with_output().unwrap();
            assert!(
                String::from_utf8_lossy(&output.stdout).contains("1 failed"),
                "the test is not red: {output:?}"
            );
            began.elapsed().as_secs_f64()
        };
        (0..RUNS).map(time).fold(f64::INFINITY, f64::min)
    }

    fn arguments(&self, path: &str) -> Vec<String> {
        let (config, host) = (&self.0["Config"], &self.0["HostConfig"]);
        let text = |value: &Value| value.as_str().unwrap().to_owned();
        let fixed = "run --rm --interactive --network=none --read-only --cap-drop=ALL --security-opt=no-new-privileges --entrypoint=python";
        let mut arguments: Vec<String> = fixed.split(' ').map(Into::into).collect();
        arguments.extend([
            format!("--user={}", text(&config["User"])),
            format!("--workdir={}", text(&config["WorkingDir"])),
        ]);
        arguments.extend([
            format!("--memory={}", host["Memory"]),
            format!("--pids-limit={}", host["PidsLimit"]),
        ]);
        arguments.extend(texts(&config["Env"]).map(|variable| format!("--env={variable}")));
        arguments.extend(
            host["Tmpfs"]
                .as_object()
                .unwrap()
                .iter()
                .map(|(folder, options)| format!("--tmpfs={folder}:{}", text(options))),
        );
        let mount = |mount: &Value| {
            format!(
                "--mount=type=volume,readonly,volume-nocopy,source={},target={}",
                text(&mount["Source"]),
                text(&mount["Target"])
            )
        };
        arguments.extend(host["Mounts"].as_array().unwrap().iter().map(mount));
        arguments.extend([
            text(&self.0["Image"]),
            "-c".into(),
            PYTEST.into(),
            path.into(),
        ]);
        arguments
    }
}

fn docker(arguments: &[&str]) -> String {
    String::from_utf8_lossy(
        &Command::new("docker")
            .args(arguments)
            .output()
            .unwrap()
            .stdout,
    )
    .into_owned()
}

fn texts(array: &Value) -> impl Iterator<Item = &str> {
    array
        .as_array()
        .into_iter()
        .flatten()
        .filter_map(Value::as_str)
}
