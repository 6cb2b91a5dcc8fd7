//! Checks of single values. Each gives the value as it is stored, or says what is wrong without repeating it.

use url::Url;

pub const LONGEST_NAME: usize = 100;

const LONGEST_URL: usize = 500;

pub type Checked = Result<String, String>;

pub fn require(holds: bool, text: &str, expected: &str) -> Checked {
    if holds {
        Ok(text.to_owned())
    } else {
        Err(format!("must be {expected}"))
    }
}

pub fn is_slug(text: &str) -> bool {
    let allowed = text
        .bytes()
        .all(|byte| byte.is_ascii_alphanumeric() || b"._-".contains(&byte));
    allowed && (1..=LONGEST_NAME).contains(&text.len()) && !matches!(text, "." | "..")
}

pub fn line(text: &str) -> Checked {
    let fits =
        (1..=LONGEST_NAME).contains(&text.chars().count()) && !text.contains(char::is_control);
    require(
        fits,
        text,
        &format!("one line of 1 to {LONGEST_NAME} characters"),
    )
}

/// Without a trailing slash.
pub fn web_address(text: &str) -> Checked {
    let url = Url::parse(text)
        .ok()
        .filter(|url| matches!(url.scheme(), "http" | "https") && text.len() <= LONGEST_URL);
    let url = url
        .filter(|url| url.query().is_none() && url.fragment().is_none())
        .ok_or("is not a plain http or https URL, such as https://HOST or https://HOST/PATH")?;
    if !url.username().is_empty() || url.password().is_some() {
        return Err(CREDENTIALS.into());
    }
    Ok(url.as_str().trim_end_matches('/').to_owned())
}

pub const CREDENTIALS: &str = "holds credentials, which would be stored in the clear";
