//! A scratch folder with a repository and a data folder of its own.

use std::fs;
use std::path::PathBuf;
use std::process::Command;

use serde_json::Value;
use tempfile::TempDir;

pub struct Workspace(TempDir);

pub struct Outcome {
    pub code: i32,
    pub stdout: String,
    pub stderr: String,
}

/// An event that is refused before Docker is needed.
pub fn node_event() -> Value {
    let mut event = python_event();
    event["platform"] = "node".into();
    event
}

pub fn python_event() -> Value {
    serde_json::from_str(include_str!("fixtures/stored_event.json")).unwrap()
}

impl Workspace {
    pub fn new() -> Self {
        let workspace = Self(tempfile::tempdir().unwrap());
        workspace.write(
            "repo/saw.py",
            "\ndef planks(length, width, owner):\n    return length // width\n",
        );
        for arguments in [
            "init",
            "add .",
            "-c user.name=Test -c user.email=test@example.com commit --message=Start",
        ] {
            assert!(
                workspace
                    .command("git")
                    .args(["-C", "repo"])
                    .args(arguments.split(' '))
                    .output()
                    .unwrap()
                    .status
                    .success()
            );
        }
        workspace
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        fs::create_dir_all(self.path(name).parent().unwrap()).unwrap();
        fs::write(self.path(name), content).unwrap();
    }

    pub fn json(&self, name: &str) -> Value {
        serde_json::from_slice(&fs::read(self.path(name)).unwrap()).unwrap()
    }

    pub fn list(&self, folder: &str) -> Vec<String> {
        let entries = fs::read_dir(self.path(folder)).unwrap();
        let mut names: Vec<_> = entries
            .map(|entry| entry.unwrap().file_name().into_string().unwrap())
            .collect();
        names.sort();
        names
    }

    /// Runs crashcase with these space-separated arguments.
    pub fn crashcase(&self, arguments: &str) -> Outcome {
        self.crashcase_with(&[], arguments)
    }

    pub fn crashcase_with(&self, variables: &[(&str, &str)], arguments: &str) -> Outcome {
        let mut command = self.command(env!("CARGO_BIN_EXE_crashcase"));
        let output = command
            .envs(variables.iter().copied())
            .args(arguments.split(' '))
            .output()
            .unwrap();
        Outcome {
            code: output.status.code().unwrap(),
            stdout: String::from_utf8(output.stdout).unwrap(),
            stderr: String::from_utf8(output.stderr).unwrap(),
        }
    }

    pub fn run(&self, event: impl AsRef<[u8]>) -> Outcome {
        self.write("event.json", event);
        self.crashcase("run event.json --repo repo --out out")
    }

    pub fn command(&self, program: &str) -> Command {
        let mut command = Command::new(program);
        command
            .current_dir(&self.0)
            .env_clear()
            .env("PATH", std::env::var_os("PATH").unwrap());
        // A daemon that is not there, so that no test here can come to depend on one.
        command.env("HOME", self.path("home")).env(
            "DOCKER_HOST",
            format!("unix://{}", self.path("no.sock").display()),
        );
        command
    }
}
