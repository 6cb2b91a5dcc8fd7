//! What is added to a pull request's description after it was opened.
//!
//! A note stands between two comments, so that it can be renewed without touching a person's words around it.

use crate::support::markdown::code;

const ORIGIN: &str = "\n\n<!-- crashcase origin -->";
const ISSUES_START: &str = "\n\n<!-- crashcase issues -->";
const ISSUES_END: &str = "<!-- end of issues -->";
const MOST_ISSUES: usize = 100;

/// Absent if the description names a first bad commit already.
pub fn with_origin(description: &str, commit: &str) -> Option<String> {
    (!description.contains(ORIGIN.trim_start()))
        .then(|| format!("{}{}", description.trim_end(), origin_note(commit)))
}

/// Absent if the description needs no change. A single issue is named by the headline.
pub fn with_issues(description: &str, issues: &[String]) -> Option<String> {
    let mut names: Vec<_> = issues.iter().map(|name| code(name, 60)).collect();
    if issues.len() > MOST_ISSUES {
        names.truncate(MOST_ISSUES);
        names.push(format!("and {} more", issues.len() - MOST_ISSUES));
    }
    let note = match names.len() {
        0 | 1 => String::new(),
        _ => format!(
            "{ISSUES_START}\n\n**Issues of this bug:** {}.\n\n{ISSUES_END}",
            names.join(", ")
        ),
    };
    let renewed = match around_issues(description) {
        Some((before, after)) => format!("{before}{note}{after}"),
        None if note.is_empty() => return None,
        None => format!("{}{note}", description.trim_end()),
    };
    (renewed != description).then_some(renewed)
}

/// The description as it was published, if all that has been added since is our notes.
pub fn without_notes(description: &str) -> String {
    let (before, after) = around_issues(description).unwrap_or((description, ""));
    let rest = format!("{before}{after}");
    let rest = rest.trim_end();
    let (published, note) = rest.split_at(rest.rfind(ORIGIN).unwrap_or(0));
    let commit = note
        .split(|character: char| !character.is_ascii_hexdigit())
        .find(|word| word.len() >= 40);
    let is_only_ours = commit.is_some_and(|commit| note == origin_note(commit));
    if is_only_ours { published } else { rest }.to_owned()
}

fn around_issues(description: &str) -> Option<(&str, &str)> {
    // An edit in a browser turns the line ends into CRLF.
    let (before, rest) = description.rsplit_once(ISSUES_START.trim_start())?;
    Some((before.trim_end(), rest.split_once(ISSUES_END)?.1))
}

fn origin_note(commit: &str) -> String {
    format!(
        "{ORIGIN}\n\n**First bad commit:** {commit}. The test is red on it, and its parent does not crash."
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    fn issues(count: usize) -> Vec<String> {
        (1..=count).map(|number| format!("SHOP-{number}")).collect()
    }

    #[test]
    fn a_persons_words_after_our_notes_make_the_description_theirs() {
        let listed = with_issues("Ours.\n", &issues(2)).unwrap();
        let noted = with_origin(&listed, &"a".repeat(40)).unwrap();

        assert_eq!(with_origin(&noted, &"b".repeat(40)), None);
        assert_eq!(without_notes(&noted), "Ours.");
        assert!(without_notes(&format!("{noted} I doubt that.")).ends_with("I doubt that."));
    }

    #[test]
    fn the_list_of_issues_is_renewed_in_place() {
        let edited = with_issues("Ours.", &issues(2)).unwrap() + "\n\nTheirs.";
        let longer = with_issues(&edited, &issues(3)).unwrap();

        assert!(longer.contains("SHOP-3") && longer.ends_with("Theirs."));
        assert_eq!(with_issues(&longer, &issues(3)), None);
        assert_eq!(
            with_issues(&longer, &issues(1)).unwrap(),
            "Ours.\n\nTheirs."
        );
        assert_eq!(with_issues("Ours.\n", &issues(1)), None);
    }
}
