//! Blames what the snapshot lacks, such as a submodule, for a refusal that comes of it.

use anyhow::ensure;

use crate::crash::Crash;
use crate::model::finding::{Refusal, RefusalCode};
use crate::repository::{LFS_POINTER, Snapshot};
use crate::support::text::{printable, shorten};

/// An error where another try may bring what is missing, so that no refusal is sealed.
pub fn explain(refusal: &mut Refusal, crash: &Crash, snapshot: &Snapshot) -> anyhow::Result<()> {
    let paths: Vec<&str> = crash
        .exceptions
        .iter()
        .flat_map(|it| &it.frames)
        .map(|frame| &*frame.path)
        .collect();
    if let Some((message, next_step)) = unusable_source(&paths, snapshot) {
        (refusal.code, refusal.message, refusal.next_step) =
            (RefusalCode::SourceChanged, message, next_step.into());
        return Ok(());
    }
    let plain = |text: &str| text.to_lowercase().replace('-', "_");
    let said = plain(&refusal.message);
    let is_needed = |path: &str| {
        let name = plain(
            path.rsplit('/')
                .next()
                .unwrap_or(path)
                .trim_end_matches(".py"),
        );
        let is_in_trace = paths
            .iter()
            .any(|frame| format!("/{frame}/").contains(&format!("/{path}/")));
        let is_named = said
            .split(|it: char| !it.is_alphanumeric() && it != '_')
            .any(|word| word == name);
        let lacks_file = ["no module named", "cannot import name", "no such file"]
            .iter()
            .any(|it| said.contains(it));
        is_in_trace || lacks_file && is_named
    };
    let needed = snapshot.gaps().find(|(path, _)| is_needed(path));
    // A submodule's folder need not be named as the packages in it are.
    let suspect = || {
        snapshot
            .gaps()
            .find(|(_, gap)| gap.cause.contains("submodule") && said.contains("no module named"))
    };
    let Some((path, gap)) = needed.or_else(suspect) else {
        return Ok(());
    };
    let finding = format!("`{}` {}", shorten(&printable(path), 200), gap.cause);
    ensure!(!gap.may_pass, "{finding}");
    refusal.message = format!("{}; {finding}", refusal.message);
    if needed.is_some() {
        (refusal.code, refusal.next_step) =
            (RefusalCode::EnvironmentFailed, gap.next_step.to_owned());
    } else {
        refusal.next_step = format!(
            "if the module lies there, {}; otherwise {}",
            gap.next_step, refusal.next_step
        );
    }
    Ok(())
}

/// A file of the traceback that holds something other than its code.
fn unusable_source(frames: &[&str], snapshot: &Snapshot) -> Option<(String, &'static str)> {
    let own = frames
        .iter()
        .rev()
        .filter(|path| !path.contains("-packages/"));
    let tails = |path: &&'_ str| {
        let mut starts = [0]
            .into_iter()
            .chain(path.match_indices('/').map(|(slash, _)| slash + 1));
        starts.find_map(|start| snapshot.files.get_key_value(&path[start..]))
    };
    own.filter_map(tails).find_map(|(path, file)| {
        let has_line = |start: &[u8]| {
            file.content
                .split(|byte| *byte == b'\n')
                .any(|line| line.starts_with(start))
        };
        let (finding, next_step) = if file.content.starts_with(LFS_POINTER) {
            (
                "is a Git LFS pointer, and not the code",
                "keep source files out of Git LFS",
            )
        } else if has_line(b"<<<<<<< ") && has_line(b">>>>>>> ") {
            ("has conflict markers", "finish the merge, and run again")
        } else {
            return None;
        };
        Some((
            format!("`{}` {finding}", shorten(&printable(path), 200)),
            next_step,
        ))
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::repository::{Border, Gap};

    fn explained(message: &str, may_pass: bool) -> anyhow::Result<String> {
        let gap = Gap {
            cause: "is a submodule that is away".into(),
            next_step: "fetch it",
            may_pass,
        };
        let snapshot = Snapshot {
            borders: [("libs/saw-kit".into(), Border::Gap(gap))].into(),
            ..Snapshot::default()
        };
        let mut refusal = Refusal::new(RefusalCode::EnvironmentFailed, message, "declare it");
        explain(&mut refusal, &Crash::default(), &snapshot).map(|()| refusal.next_step)
    }

    #[test]
    fn a_file_that_is_not_its_code_is_named() {
        let said = |text| {
            let snapshot = crate::python::environment::testing::snapshot(&[("mill/saw.py", text)]);
            unusable_source(&["/srv/mill/saw.py"], &snapshot).map(|(message, _)| message)
        };
        assert_eq!(
            said("<<<<<<< ours\na\n=======\n>>>>>>> b\n").unwrap(),
            "`mill/saw.py` has conflict markers"
        );
        assert!(
            said("version https://git-lfs.test/spec/v1\n")
                .unwrap()
                .contains("LFS pointer")
        );
        assert_eq!(said("a = b << 7\n"), None);
    }

    #[test]
    fn a_gap_is_blamed_only_for_what_it_can_have_caused() {
        assert_eq!(
            explained("No module named 'saw_kit'", false).unwrap(),
            "fetch it"
        );
        assert!(
            explained("No module named 'kiln'", false)
                .unwrap()
                .ends_with("fetch it; otherwise declare it")
        );
        assert_eq!(explained("KeyError: 'SECRET'", true).unwrap(), "declare it");
        assert!(explained("No module named 'saw_kit'", true).is_err());
    }
}
