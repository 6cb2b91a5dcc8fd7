//! What `sentry-cli` has been told, in the repository's `.sentryclirc` and in the user's own.

use std::path::Path;

const FILE: &str = ".sentryclirc";

#[derive(Default)]
pub struct Known {
    pub token: Option<String>,
    pub url: Option<String>,
    pub org: Option<String>,
    pub project: Option<String>,
}

impl Known {
    pub fn in_folder(folder: &Path) -> Self {
        let bytes = std::fs::read(folder.join(FILE)).unwrap_or_default();
        Self::parse(&crate::support::text::decode(&bytes).unwrap_or_default())
    }

    fn parse(text: &str) -> Self {
        let (mut known, mut section) = (Self::default(), "");
        for line in text.lines().map(str::trim) {
            section = line
                .strip_prefix('[')
                .and_then(|rest| rest.strip_suffix(']'))
                .unwrap_or(section);
            let Some((key, value)) = line.split_once('=') else {
                continue;
            };
            let field = match (section, key.trim()) {
                ("auth", "token") => &mut known.token,
                ("defaults", "url") => &mut known.url,
                ("defaults", "org") => &mut known.org,
                ("defaults", "project") => &mut known.project,
                _ => continue,
            };
            *field = Some(value.trim().trim_matches(['"', '\'']).to_owned())
                .filter(|value| !value.is_empty());
        }
        known
    }
}
