//! How a project lays its Python out: from its formatter's settings, or else as its code is written.

use toml::{Table, Value};

use crate::repository::Snapshot;

const DEFAULT_WIDTH: usize = 88;
const NARROWEST: usize = 60;
/// Fewer quotes show no habit.
const FEWEST_QUOTES: usize = 20;

#[derive(Debug, PartialEq)]
pub struct Formatting {
    pub width: usize,
    pub has_single_quotes: bool,
    pub has_tabs: bool,
}

impl Formatting {
    /// `sample` is one of the project's source files.
    pub fn of(snapshot: &Snapshot, root: &str, sample: &str) -> Self {
        let read = |folder: &str, name: &str| {
            let bytes = snapshot.read(format!("{folder}/{name}").trim_start_matches('/'))?;
            Some(Value::Table(
                String::from_utf8_lossy(bytes).parse::<Table>().ok()?,
            ))
        };
        let tool = |folder: &str, name: &str| {
            read(folder, "pyproject.toml")?
                .get("tool")?
                .get(name)
                .cloned()
        };
        let ruff_in = |folder| {
            read(folder, ".ruff.toml")
                .or_else(|| read(folder, "ruff.toml"))
                .or_else(|| tool(folder, "ruff"))
        };
        let ruff = [root, ""].into_iter().find_map(ruff_in);
        let black = [root, ""]
            .into_iter()
            .find_map(|folder| tool(folder, "black"));
        let width = black
            .iter()
            .chain(&ruff)
            .find_map(|it| it.get("line-length")?.as_integer()?.try_into().ok());
        let style = |key: &str| ruff.as_ref()?.get("format")?.get(key)?.as_str();
        let black_decides = black
            .as_ref()
            .is_some_and(|it| it.get("skip-string-normalization") != Some(&true.into()));
        Self {
            width: width.unwrap_or(DEFAULT_WIDTH).max(NARROWEST),
            has_single_quotes: match style("quote-style") {
                Some("single") => true,
                Some("double") => false,
                _ => {
                    !black_decides
                        && prefers_single_quotes(snapshot.read(sample).unwrap_or_default())
                }
            },
            has_tabs: style("indent-style") == Some("tab"),
        }
    }
}

fn prefers_single_quotes(source: &[u8]) -> bool {
    // A docstring has double quotes in any style.
    let source = String::from_utf8_lossy(source).replace(r#""""""#, "");
    let [single, double] = ['\'', '"'].map(|quote| source.matches(quote).count());
    single >= FEWEST_QUOTES && single > 3 * double
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::python::environment::testing::snapshot;

    fn of(settings: (&str, &str), source: &str) -> (usize, bool, bool) {
        let found = Formatting::of(
            &snapshot(&[settings, ("api/a.py", source)]),
            "api",
            "api/a.py",
        );
        (found.width, found.has_single_quotes, found.has_tabs)
    }

    #[test]
    fn the_formatter_s_settings_come_before_the_code_s_habit() {
        let single = "a = 'b'\n".repeat(10);
        let ruff = "line-length = 100\n[format]\nquote-style = 'single'\nindent-style = 'tab'";
        assert_eq!(of(("ruff.toml", ruff), ""), (100, true, true));
        assert_eq!(
            of(
                ("api/pyproject.toml", "[tool.black]\nline-length = 79"),
                &single
            ),
            (79, false, false)
        );
        assert_eq!(
            of(
                (
                    "pyproject.toml",
                    "[tool.black]\nskip-string-normalization = true"
                ),
                &single
            ),
            (88, true, false)
        );
        assert_eq!(of(("README", ""), &single), (88, true, false));
        assert_eq!(of(("README", ""), "a = 'b'"), (88, false, false));
    }
}
