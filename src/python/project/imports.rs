//! What the code imports, by pattern. This only steers guesses, so a file need not even parse.

use std::collections::BTreeSet;
use std::sync::LazyLock;

use regex::bytes::Regex;

use super::files;
use crate::repository::Snapshot;

/// Enough to learn how a project spells its own modules, and quick in the largest repository.
const SAMPLE_FILES: usize = 200;
const SAMPLE_BYTES: usize = 4096;

static IMPORT: LazyLock<Regex> =
    LazyLock::new(|| Regex::new(r"(?m-u)^(?:from|import)[ \t]+([A-Za-z_][\w.]*)").expect("valid"));

/// The modules that a sample of these files import by absolute name.
pub(super) fn sample<'a>(
    snapshot: &Snapshot,
    paths: impl Iterator<Item = &'a str>,
) -> BTreeSet<String> {
    let mut modules = BTreeSet::new();
    for source in paths
        .filter_map(|path| snapshot.read(path))
        .take(SAMPLE_FILES)
    {
        let head = &source[..source.len().min(SAMPLE_BYTES)];
        modules.extend(
            IMPORT
                .captures_iter(head)
                .map(|found| String::from_utf8_lossy(&found[1]).into_owned()),
        );
    }
    modules
}

/// The first file under these folders that imports a distribution, going by the usual ways of naming its module.
pub fn first_use<'a>(
    snapshot: &'a Snapshot,
    folders: &[String],
    distribution: &str,
) -> Option<&'a str> {
    let whole = distribution.replace('-', "_");
    let bare = ["python_", "py_", "py", "django_", "flask_"]
        .iter()
        .filter_map(|prefix| whole.strip_prefix(prefix));
    let bare = bare.chain(
        ["_python", "_py", "_binary", "_client"]
            .iter()
            .filter_map(|suffix| whole.strip_suffix(suffix)),
    );
    let mut names: Vec<String> = bare
        .chain([whole.as_str()])
        .filter(|name| name.len() > 1)
        .map(regex::escape)
        .collect();
    names.push(regex::escape(&distribution.replace('-', ".")));
    names.extend((distribution == "mysqlclient").then(|| "MySQLdb".to_owned()));
    let pattern = Regex::new(&format!(
        r"(?im-u)^[ \t]*(?:from|import)[ \t]+(?:{})\b",
        names.join("|")
    ))
    .ok()?;
    let mut paths = folders
        .iter()
        .flat_map(|folder| files::sources(snapshot, folder));
    paths.find(|path| {
        snapshot
            .read(path)
            .is_some_and(|source| pattern.is_match(source))
    })
}
