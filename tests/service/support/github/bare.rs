//! The git behind the fake.

use std::io::Write;
use std::path::PathBuf;
use std::process::{Command, Stdio};

use axum::body::Body;
use axum::http::{HeaderMap, Method};
use axum::response::Response;

use crate::support::git_command;

#[derive(Clone)]
pub struct Bare(pub PathBuf);

impl Bare {
    /// Absent where git refuses.
    pub fn git(&self, arguments: &[&str]) -> Option<String> {
        self.feed(arguments, b"")
    }

    pub fn feed(&self, arguments: &[&str], input: &[u8]) -> Option<String> {
        let output = run(git_command(&self.0).args(arguments), input)?;
        Some(String::from_utf8(output).unwrap().trim_end().to_owned())
    }

    pub fn tip(&self, branch: &str) -> Option<String> {
        self.git(&[
            "rev-parse",
            "--verify",
            "--quiet",
            &format!("refs/heads/{branch}"),
        ])
    }

    pub fn holds(&self, sha: &str, kind: &str) -> bool {
        sha.len() == 40
            && self
                .git(&["cat-file", "-t", sha])
                .is_some_and(|found| found == kind)
    }

    /// Git's smart HTTP protocol, through its own CGI program.
    pub fn serve(
        &self,
        method: &Method,
        path: &str,
        query: &str,
        headers: &HeaderMap,
        body: &[u8],
    ) -> Response {
        let mut backend = git_command(&self.0);
        backend
            .arg("http-backend")
            .env("GIT_PROJECT_ROOT", &self.0)
            .env("GIT_HTTP_EXPORT_ALL", "1");
        backend.envs([
            ("REQUEST_METHOD", method.as_str()),
            ("PATH_INFO", path),
            ("QUERY_STRING", query),
        ]);
        let passed = [
            ("content-type", "CONTENT_TYPE"),
            ("content-encoding", "HTTP_CONTENT_ENCODING"),
            ("git-protocol", "GIT_PROTOCOL"),
        ];
        backend.envs(
            passed
                .iter()
                .filter_map(|(header, name)| Some((name, headers.get(*header)?.to_str().ok()?))),
        );

        let output = run(&mut backend, body).unwrap();
        let end = output
            .windows(4)
            .position(|window| window == b"\r\n\r\n")
            .unwrap();
        let lines = str::from_utf8(&output[..end])
            .unwrap()
            .lines()
            .filter_map(|line| line.split_once(": "));
        let response = lines.fold(Response::builder(), |response, (name, value)| match name {
            "Status" => response.status(&value[..3]),
            _ => response.header(name, value),
        });
        response
            .body(Body::from(output[end + 4..].to_vec()))
            .unwrap()
    }
}

fn run(command: &mut Command, input: &[u8]) -> Option<Vec<u8>> {
    let mut child = command
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::null())
        .spawn()
        .unwrap();
    let _ = child.stdin.take().unwrap().write_all(input);
    let output = child.wait_with_output().unwrap();
    output.status.success().then_some(output.stdout)
}
