//! Finds the commit that a release's free text names.

use super::RepositoryError;
use super::git::Git;

/// Sentry's own limit.
const MAX_RELEASE_LENGTH: usize = 200;
const SHORTEST_COMMIT_ID: usize = 7;

pub async fn resolve(
    git: &Git,
    release: &str,
    head: &str,
) -> Result<Option<String>, RepositoryError> {
    if release.len() > MAX_RELEASE_LENGTH {
        return Ok(None);
    }
    // An id is exact, while `1.4.0+3f9c2a7` may be some commits past the tag `1.4.0`.
    let ids = commit_ids(release);
    let tags = tag_names(release)
        .into_iter()
        .map(|tag| format!("refs/tags/{tag}"));
    let names: Vec<_> = ids
        .iter()
        .cloned()
        .chain(tags)
        .map(|name| format!("{name}^{{commit}}"))
        .collect();
    for (index, commit) in git.resolve(&names).await?.into_iter().enumerate() {
        // Git would also take a branch whose name looks like an id.
        if let Some(commit) =
            commit.filter(|commit| ids.get(index).is_none_or(|id| commit.starts_with(id)))
            && (commit == head || git.is_ancestor(&commit, head).await?)
        {
            return Ok(Some(commit));
        }
    }
    Ok(None)
}

/// The words that could be a commit's id, also after the `g` of `git describe`.
fn commit_ids(release: &str) -> Vec<String> {
    release
        .rsplit(|character: char| !character.is_ascii_alphanumeric())
        .map(|word| word.strip_prefix('g').unwrap_or(word).to_ascii_lowercase())
        .filter(|word| {
            word.len() >= SHORTEST_COMMIT_ID && word.bytes().all(|byte| byte.is_ascii_hexdigit())
        })
        .collect()
}

/// How teams tag `shop@1.4.0+17`, the most specific first. None can hold git's revision syntax, such as `~1`.
fn tag_names(release: &str) -> Vec<String> {
    let named = release.rsplit_once('@').or_else(|| {
        let starts_version = |rest: &str| {
            rest.trim_start_matches('v')
                .starts_with(|first: char| first.is_ascii_digit())
        };
        let (dash, _) = release
            .match_indices('-')
            .find(|(dash, _)| starts_version(&release[dash + 1..]))?;
        release
            .starts_with(char::is_alphabetic)
            .then(|| (&release[..dash], &release[dash + 1..]))
    });
    let (name, version) = named
        .filter(|(name, _)| !name.contains('.') || release.contains('@'))
        .unwrap_or(("", release));
    let mut tags = vec![release.to_owned()];
    for version in [version, version.split('+').next().unwrap_or(version)] {
        let bare = version.strip_prefix('v').unwrap_or(version);
        let prefixes = ["@", "-", "/"].map(|joint| format!("{name}{joint}"));
        for prefix in prefixes
            .iter()
            .filter(|_| !name.is_empty())
            .map(String::as_str)
            .chain([""])
        {
            tags.extend([format!("{prefix}{bare}"), format!("{prefix}v{bare}")]);
        }
    }
    let allowed = |character: char| character.is_alphanumeric() || "._-+@/".contains(character);
    tags.retain(|tag| !tag.is_empty() && !tag.contains("..") && tag.chars().all(allowed));
    tags
}
