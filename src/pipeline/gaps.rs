//! Blames a missing submodule, or a link out of the repository, for a refusal that comes of it.

use anyhow::ensure;

use crate::crash::Crash;
use crate::finding::{Refusal, RefusalCode};
use crate::repository::Snapshot;
use crate::text::{printable, shorten};

/// An error where another try may bring what is missing, so that no refusal is sealed.
pub fn explain(refusal: &mut Refusal, crash: &Crash, snapshot: &Snapshot) -> anyhow::Result<()> {
    let paths: Vec<&str> = crash.exceptions.iter().flat_map(|it| &it.frames).map(|frame| &*frame.path).collect();
    let plain = |text: &str| text.to_lowercase().replace('-', "_");
    let said = plain(&refusal.message);
    let is_needed = |path: &str| {
        let name = plain(path.rsplit('/').next().unwrap_or(path).trim_end_matches(".py"));
        let is_in_trace = paths.iter().any(|frame| format!("/{frame}/").contains(&format!("/{path}/")));
        let is_named = said.split(|it: char| !it.is_alphanumeric() && it != '_').any(|word| word == name);
        let lacks_file = ["no module named", "cannot import name", "no such file"].iter().any(|it| said.contains(it));
        is_in_trace || lacks_file && is_named
    };
    let needed = snapshot.gaps().find(|(path, _)| is_needed(path));
    // A submodule's folder need not be named as the packages in it are.
    let suspect =
        || snapshot.gaps().find(|(_, gap)| gap.cause.contains("submodule") && said.contains("no module named"));
    let Some((path, gap)) = needed.or_else(suspect) else { return Ok(()) };
    let finding = format!("`{}` {}", shorten(&printable(path), 200), gap.cause);
    ensure!(!gap.may_pass, "{finding}");
    refusal.message = format!("{}; {finding}", refusal.message);
    if needed.is_some() {
        (refusal.code, refusal.next_step) = (RefusalCode::EnvironmentFailed, gap.next_step.to_owned());
    } else {
        refusal.next_step = format!("if the module lies there, {}; otherwise {}", gap.next_step, refusal.next_step);
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::repository::{Border, Gap};

    fn explained(message: &str, may_pass: bool) -> anyhow::Result<String> {
        let gap = Gap { cause: "is a submodule that is away".into(), next_step: "fetch it", may_pass };
        let snapshot = Snapshot { borders: [("libs/saw-kit".into(), Border::Gap(gap))].into(), ..Snapshot::default() };
        let mut refusal = Refusal::new(RefusalCode::EnvironmentFailed, message, "declare it");
        explain(&mut refusal, &Crash::default(), &snapshot).map(|()| refusal.next_step)
    }

    #[test]
    fn a_gap_is_blamed_only_for_what_it_can_have_caused() {
        assert_eq!(explained("No module named 'saw_kit'", false).unwrap(), "fetch it");
        assert!(explained("No module named 'kiln'", false).unwrap().ends_with("fetch it; otherwise declare it"));
        assert_eq!(explained("KeyError: 'SECRET'", true).unwrap(), "declare it");
        assert!(explained("No module named 'saw_kit'", true).is_err());
    }
}
