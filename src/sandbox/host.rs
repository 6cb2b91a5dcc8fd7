//! Where the engine is when `DOCKER_HOST` does not say.

use std::fs;
use std::path::{Path, PathBuf};

use serde_json::Value;

use crate::config::settings::variable;
use crate::support::digest::sha256;

const SYSTEM_SOCKET: &str = "/var/run/docker.sock";
/// Those of rootless Docker, Docker Desktop, Colima and Podman, each under the folder that a variable names.
const SOCKETS: [(&str, &str); 6] = [
    ("XDG_RUNTIME_DIR", "docker.sock"),
    ("HOME", ".docker/run/docker.sock"),
    ("HOME", ".docker/desktop/docker.sock"),
    ("HOME", ".colima/default/docker.sock"),
    ("HOME", ".config/colima/default/docker.sock"),
    ("XDG_RUNTIME_DIR", "podman/podman.sock"),
];

/// The socket that the `docker` command would use, or else the first of the usual ones that exists.
pub fn find() -> String {
    find_with(&variable)
}

/// Whether the address asks for a transport that this build lacks.
pub fn needs_tunnel(host: &str) -> bool {
    let asks_for_tls = host.ends_with(":2376") || variable("DOCKER_TLS_VERIFY").is_some();
    host.starts_with("ssh://")
        || host.starts_with("https://")
        || host.starts_with("tcp://") && asks_for_tls
}

fn find_with(variable: &dyn Fn(&str) -> Option<String>) -> String {
    let under = |(name, rest): (&str, &str)| Some(Path::new(&variable(name)?).join(rest));
    let folder = variable("DOCKER_CONFIG")
        .map(PathBuf::from)
        .or_else(|| under(("HOME", ".docker")));
    let chosen = folder.and_then(|folder| context_host(&folder, variable("DOCKER_CONTEXT")));
    let socket = chosen
        .as_deref()
        .and_then(|host| host.strip_prefix("unix://"));
    let mut sockets = socket
        .into_iter()
        .chain([SYSTEM_SOCKET])
        .map(PathBuf::from)
        .chain(SOCKETS.into_iter().filter_map(under));
    match sockets.find(|socket| socket.exists()) {
        Some(socket) => format!("unix://{}", socket.display()),
        None => chosen.clone().unwrap_or(format!("unix://{SYSTEM_SOCKET}")),
    }
}

fn context_host(folder: &Path, named: Option<String>) -> Option<String> {
    let text_at = |path: PathBuf, pointer: &str| {
        let document: Value = serde_json::from_slice(&fs::read(path).ok()?).ok()?;
        Some(document.pointer(pointer)?.as_str()?.to_owned())
    };
    let name = named.or_else(|| text_at(folder.join("config.json"), "/currentContext"))?;
    text_at(
        folder
            .join("contexts/meta")
            .join(sha256(name))
            .join("meta.json"),
        "/Endpoints/docker/Host",
    )
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn the_named_or_the_current_context_comes_before_the_systems_socket() {
        let home = tempfile::tempdir().unwrap();
        let host_of = |name: &str| format!("unix://{}/{name}.sock", home.path().display());
        for name in ["colima", "desktop-linux"] {
            let folder = home.path().join(".docker/contexts/meta").join(sha256(name));
            fs::create_dir_all(&folder).unwrap();
            let meta = json!({"Name": name, "Endpoints": {"docker": {"Host": host_of(name)}}});
            fs::write(folder.join("meta.json"), meta.to_string()).unwrap();
            fs::write(home.path().join(format!("{name}.sock")), "").unwrap();
        }
        fs::write(
            home.path().join(".docker/config.json"),
            r#"{"currentContext": "colima"}"#,
        )
        .unwrap();
        let found = |context: Option<&str>| {
            find_with(&|name| match name {
                "HOME" => Some(home.path().display().to_string()),
                "DOCKER_CONTEXT" => context.map(String::from),
                _ => None,
            })
        };

        assert_eq!(found(None), host_of("colima"));
        assert_eq!(found(Some("desktop-linux")), host_of("desktop-linux"));
        assert_eq!(found(Some("default")), "unix:///var/run/docker.sock");
    }

    #[test]
    fn ssh_and_tls_are_told_from_a_daemon_that_is_down() {
        assert!(needs_tunnel("ssh://me@builder") && needs_tunnel("tcp://builder:2376"));
        assert!(!needs_tunnel("unix:///var/run/docker.sock"));
    }
}
