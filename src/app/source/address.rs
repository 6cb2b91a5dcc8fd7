//! Where a submodule may be fetched from. Whoever can commit chooses its URL, so it is trusted no more than an admin's.

use std::path::{Component, Path, PathBuf};

use url::Url;

use super::remote::web_url;

#[derive(Debug, PartialEq)]
pub enum Address {
    Remote(String),
    Folder(PathBuf),
}

/// `parent` is the address of the repository that declares it, and `home` the installation's clone URL.
///
/// Only the operator may name a folder or an SSH host, so those hold only beside `home`.
pub fn resolve(declared: &str, parent: &str, home: &str) -> Option<Address> {
    let is_relative = declared.starts_with("./") || declared.starts_with("../");
    if is_relative && let Some(base) = web_url(&format!("{}/", parent.trim_end_matches('/'))) {
        return web(base.join(declared).ok()?);
    }
    if let Some(url) = web_url(declared) {
        return web(url);
    }
    if is_relative && let Some((server, path)) = ssh_parts(parent) {
        return over_ssh(server, &flattened(&Path::new(path).join(declared))?, home);
    }
    let path = Path::new(declared.strip_prefix("file://").unwrap_or(declared));
    if is_relative || path.is_absolute() {
        let (folder, home) = (flattened(&Path::new(parent).join(path))?, Path::new(home));
        return (home.is_absolute() && folder.parent() == home.parent())
            .then_some(Address::Folder(folder));
    }
    let (server, path) = ssh_parts(declared)?;
    over_ssh(server, &flattened(Path::new(path))?, home)
}

fn web(mut url: Url) -> Option<Address> {
    url.set_username("").and(url.set_password(None)).ok()?;
    (url.query().is_none() && url.fragment().is_none()).then(|| Address::Remote(url.into()))
}

/// Teams write `git@github.com:acme/lib.git`, and a token reaches that same repository over HTTPS.
fn over_ssh(server: &str, path: &Path, home: &str) -> Option<Address> {
    let path = path.to_str().filter(|path| {
        path.chars()
            .all(|it| it.is_ascii_alphanumeric() || "/._-".contains(it))
    })?;
    match web_url(home) {
        Some(home) if home.host_str() == Some(host_of(server)) => web(home
            .join(&format!("/{}", path.trim_start_matches('/')))
            .ok()?),
        Some(_) => None,
        None => {
            let (own, _) = ssh_parts(home).filter(|(own, _)| host_of(own) == host_of(server))?;
            let joint = if own.starts_with("ssh://") { "/" } else { ":" };
            let path = if joint == "/" {
                path.trim_start_matches('/')
            } else {
                path
            };
            (!path.starts_with('-')).then(|| Address::Remote(format!("{own}{joint}{path}")))
        }
    }
}

/// `ssh://user@host:22` and `/path`, or `user@host` and `path`.
fn ssh_parts(address: &str) -> Option<(&str, &str)> {
    match address.strip_prefix("ssh://") {
        Some(rest) => Some(address.split_at("ssh://".len() + rest.find('/')?)),
        None => address
            .split_once(':')
            .filter(|(server, path)| !server.contains('/') && !path.starts_with("//")),
    }
}

fn host_of(server: &str) -> &str {
    let host = server
        .trim_start_matches("ssh://")
        .rsplit('@')
        .next()
        .unwrap_or_default();
    host.split(':').next().unwrap_or_default()
}

fn flattened(path: &Path) -> Option<PathBuf> {
    let mut flat = PathBuf::new();
    for part in path.components() {
        match part {
            Component::ParentDir => flat.pop().then_some(())?,
            Component::CurDir => {}
            part => flat.push(part),
        }
    }
    Some(flat)
}

/// None of these opens a socket or a folder.
#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::support::seeded;

    const WEB: &str = "https://forge.test/acme/app.git";

    #[test]
    fn an_address_is_read_as_git_would_and_kept_to_what_the_operator_named() {
        let remote = |url: &str| Some(Address::Remote(url.into()));
        for (home, declared, expected) in [
            (WEB, "../lib.git", remote("https://forge.test/acme/lib.git")),
            (
                WEB,
                "git@forge.test:acme/lib.git",
                remote("https://forge.test/acme/lib.git"),
            ),
            (
                WEB,
                "ssh://git@forge.test:2222/acme/lib.git",
                remote("https://forge.test/acme/lib.git"),
            ),
            (
                WEB,
                "https://bot:word@other.test/lib",
                remote("https://other.test/lib"),
            ),
            (WEB, "git@other.test:acme/lib.git", None),
            (WEB, "/srv/git/lib.git", None),
            (WEB, "file:///srv/git/lib.git", None),
            (WEB, "git://forge.test/acme/lib.git", None),
            (WEB, "ext::helper", None),
            (
                "git@forge.test:acme/app.git",
                "../lib.git",
                remote("git@forge.test:acme/lib.git"),
            ),
            (
                "ssh://git@forge.test/acme/app",
                "me@forge.test:acme/lib",
                remote("ssh://git@forge.test/acme/lib"),
            ),
            (
                "git@forge.test:acme/app.git",
                "git@other.test:acme/lib.git",
                None,
            ),
            (
                "/srv/git/app.git",
                "../lib.git",
                Some(Address::Folder("/srv/git/lib.git".into())),
            ),
            ("/srv/git/app.git", "../../data/lib.git", None),
            ("/srv/git/app.git", "git@forge.test:acme/lib.git", None),
        ] {
            assert_eq!(
                resolve(declared, home, home),
                expected,
                "{declared} in {home}"
            );
        }
    }

    proptest! {
        #![proptest_config(seeded::config(500))]

        #[test]
        fn a_repository_on_the_web_leads_only_to_the_web(
            declared in seeded::text_from(&["../", "./", "/", "ssh://", "file://", "http://", "git@", "forge.test", ":", "-", "a"]),
        ) {
            let is_on_web = |address| matches!(address, Address::Remote(url) if web_url(&url).is_some());
            prop_assert!(resolve(&declared, WEB, WEB).is_none_or(is_on_web));
        }
    }
}
