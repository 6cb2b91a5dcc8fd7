//! Checks of single values. Each gives the value as it is stored, or says what is wrong without repeating it.

use url::Url;

use crate::repository::Repository;
use crate::support::validate::{CREDENTIALS, Checked, LONGEST_NAME, is_slug, require, web_address};

const LONGEST_PARAGRAPH: usize = 2000;
const LONGEST_SECRET: usize = 10_000;
pub const REPOSITORY: &str = "OWNER/NAME as on GitHub, such as acme/shop";
const LEVELS: [&str; 5] = ["debug", "info", "warning", "error", "fatal"];

pub fn paragraph(text: &str) -> Checked {
    let fits = text.chars().count() <= LONGEST_PARAGRAPH && !text.contains(char::is_control);
    require(
        fits,
        text,
        &format!("one paragraph of at most {LONGEST_PARAGRAPH} characters"),
    )
}

pub fn slug(text: &str) -> Checked {
    require(
        is_slug(text),
        text,
        &format!("1 to {LONGEST_NAME} letters, digits, `.`, `_` or `-`"),
    )
}

pub fn repository(text: &str) -> Checked {
    let text = text.strip_suffix(".git").unwrap_or(text);
    let fits = text.contains('/') && text.split('/').all(is_slug);
    require(fits, text, REPOSITORY)
}

pub fn project(text: &str) -> Checked {
    let checked = match text.split_once('=') {
        Some((project, to)) => {
            slug(project.trim()).and_then(|name| Ok(format!("{name}={}", repository(to.trim())?)))
        }
        None => slug(text),
    };
    checked.map_err(|_| "must be PROJECT or PROJECT=OWNER/NAME".into())
}

pub fn level(text: &str) -> Checked {
    require(
        LEVELS.contains(&text),
        text,
        &format!("among {}", LEVELS.join(", ")),
    )
}

pub fn number(text: &str) -> Checked {
    require(
        text.bytes().all(|byte| byte.is_ascii_digit()) && text.parse::<u64>().is_ok(),
        text,
        "a number",
    )
}

/// A login, or for a team `ORG/TEAM`.
pub fn reviewer(text: &str) -> Checked {
    let text = text.trim_start_matches('@');
    require(
        text.splitn(2, '/').all(is_slug),
        text,
        "logins, or teams as ORG/TEAM",
    )
}

pub fn login(text: &str) -> Checked {
    slug(text.trim_start_matches('@'))
}

pub fn branch(text: &str) -> Checked {
    let is_part =
        |part: &str| is_slug(part) && !part.starts_with(['.', '-']) && !part.contains("..");
    require(
        text.len() <= 200 && text.split('/').all(is_part),
        text,
        "a branch's name, such as release/2.1",
    )
}

/// A web address, an SSH address or a local path. The last two use the machine's own rights.
pub fn any_source(text: &str) -> Checked {
    let path = match Url::parse(text) {
        Ok(url) if url.password().is_some() => return Err(CREDENTIALS.into()),
        Ok(url) if url.scheme() == "ssh" => return Ok(text.to_owned()),
        Ok(url) if url.scheme() == "file" => url.to_file_path().unwrap_or_else(|()| text.into()),
        _ if text.contains("://") => return web_address(text),
        // Git's short form for SSH: USER@HOST:PATH.
        _ if text
            .split_once(':')
            .is_some_and(|(host, _)| host.contains('@') && !host.contains('/')) =>
        {
            return Ok(text.to_owned());
        }
        _ => text.into(),
    };
    Repository::open(&path)
        .map_err(|error| format!("is neither a URL nor a local repository: {error}"))?;
    let path = path
        .canonicalize()
        .map_err(|error| format!("cannot be opened: {error}"))?;
    path.into_os_string()
        .into_string()
        .map_err(|_| "is a path that is not UTF-8".into())
}

pub fn token(text: &str) -> Checked {
    if text.contains(|character: char| character.is_control() || !character.is_ascii()) {
        return Err("holds a line break or a character that is not ASCII".into());
    }
    require(
        text.len() <= LONGEST_SECRET,
        text,
        &format!("at most {LONGEST_SECRET} characters"),
    )
}

/// Takes the line breaks written as `\n` too, since `.env` holds one line a setting.
pub fn private_key(text: &str) -> Checked {
    let text = text.replace("\\n", "\n").replace("\r\n", "\n");
    let signs = text.len() <= LONGEST_SECRET && crate::remote::forge::app_jwt("1", &text).is_ok();
    require(
        signs,
        &text,
        "the App's RSA private key in PEM, as GitHub gives it",
    )
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::support::seeded;

    #[test]
    fn ssh_addresses_are_kept_as_written() {
        for address in ["git@git.test:a/b.git", "ssh://git@git.test/a/b.git"] {
            assert_eq!(any_source(address).unwrap(), address);
        }
    }

    proptest! {
        #![proptest_config(seeded::config(500))]

        #[test]
        fn a_name_that_passes_cannot_leave_its_place_in_a_path(
            pieces in prop::collection::vec(prop::sample::select(&["a", "b/c", "/", "..", ".", "?", "#", "%2e", "-", " ", "\\"][..]), 1..5),
        ) {
            for name in [repository(&pieces.concat()), branch(&pieces.concat())].into_iter().flatten() {
                let url = Url::parse(&format!("https://git.test/repos/{name}/end")).unwrap();
                prop_assert_eq!(url.path(), format!("/repos/{name}/end"));
            }
        }
    }
}
