//! What is done with a finished test file: marking it as an expected failure, and colouring it.

use std::sync::LazyLock;

use regex::Regex;
use ruff_python_ast::Stmt;
use ruff_text_size::Ranged;

use crate::python::syntax::is_standard;

/// Strings and comments come first, so that nothing inside them counts.
static TOKEN: LazyLock<Regex> = LazyLock::new(|| {
    let string =
        r#"(?:\b[rbfRBF]{1,2})?(?:"""(?s:\\.|.)*?"""|"(?:\\.|[^"\\\n])*"|'(?:\\.|[^'\\\n])*')"#;
    let keyword = "and|as|assert|async|await|class|def|del|elif|else|except|finally|for|from|if|import|in|is|lambda|\
                   not|or|pass|raise|return|try|while|with|yield";
    let pattern = format!(
        r"(?<comment>#.*)|(?<string>{string})|\b(?<keyword>{keyword})\b|\b(?<constant>None|True|False|[0-9][0-9_.]*)\b"
    );
    Regex::new(&pattern).expect("a fixed pattern")
});

/// How a test says that it is expected to fail. Each is strict: the run fails once the test passes.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Mark {
    Pytest,
    Unittest,
}

impl Mark {
    pub const ALL: [Self; 2] = [Self::Pytest, Self::Unittest];

    /// The one that the test's own command heeds.
    pub fn for_command(command: &str) -> Self {
        if command.split_whitespace().any(|word| word == "pytest") {
            Self::Pytest
        } else {
            Self::Unittest
        }
    }

    fn decorator(self) -> &'static str {
        match self {
            Self::Pytest => "@pytest.mark.xfail(strict=True, reason=\"the crash still happens\")",
            Self::Unittest => "@unittest.expectedFailure",
        }
    }

    /// The file with each test marked. Absent if it has none. Only for our own files: the parser has no limit on depth.
    pub fn add_to(self, source: &str) -> Option<String> {
        let module = ruff_python_parser::parse_module(source).ok()?.into_syntax();
        let is_test = |statement: &&Stmt| {
            statement
                .as_function_def_stmt()
                .is_some_and(|it| it.name.starts_with("test"))
        };
        let tests = module.body.iter().flat_map(|outer| {
            let members = outer
                .as_class_def_stmt()
                .map_or(std::slice::from_ref(outer), |class| &class.body[..]);
            members
                .iter()
                .filter(is_test)
                .map(move |test| (outer, test.start().to_usize()))
        });
        let marked = |start: usize| {
            let indent = source[..start].rsplit('\n').next().unwrap_or_default();
            (start, format!("{}\n{indent}", self.decorator()))
        };
        let first = tests.clone().next()?.0.start();
        let earlier: Vec<_> = module
            .body
            .iter()
            .take_while(|statement| statement.start() < first)
            .collect();
        let import = self.import(source, &earlier, first.to_usize());
        let insertions: Vec<_> = import
            .into_iter()
            .chain(tests.map(|(_, start)| marked(start)))
            .collect();
        let mut text = source.to_owned();
        insertions
            .iter()
            .rev()
            .for_each(|(place, inserted)| text.insert_str(*place, inserted));
        Some(text)
    }

    /// The text without the mark's lines. Its import stays.
    pub fn remove_from(self, source: &str) -> String {
        source
            .split_inclusive('\n')
            .filter(|line| line.trim() != self.decorator())
            .collect()
    }

    /// Where the import goes, and its text. Absent if the file has it.
    fn import(self, source: &str, earlier: &[&Stmt], first_test: usize) -> Option<(usize, String)> {
        let line = if self == Self::Pytest {
            "import pytest"
        } else {
            "import unittest"
        };
        if earlier
            .iter()
            .any(|statement| &source[statement.range()] == line)
        {
            return None;
        }
        let mut imports = earlier
            .iter()
            .filter_map(|statement| match statement {
                Stmt::Import(import) => Some((statement, import.names.first()?.name.as_str())),
                Stmt::ImportFrom(from) => {
                    Some((statement, from.module.as_deref().unwrap_or_default()))
                }
                _ => None,
            })
            .filter(|(_, module)| *module != "__future__")
            .peekable();
        let sorts_before = |(statement, module): &(&&Stmt, &str)| {
            self == Self::Unittest
                && statement.is_import_stmt()
                && is_standard(module)
                && *module < "unittest"
        };
        if let Some((last, _)) = std::iter::from_fn(|| imports.next_if(sorts_before)).last() {
            return Some((last.end().to_usize(), format!("\n{line}")));
        }
        let next = imports.next();
        let shares_group =
            self == Self::Unittest && next.is_some_and(|(_, module)| is_standard(module));
        let place = next.map_or(first_test, |(statement, _)| statement.start().to_usize());
        Some((
            place,
            format!("{line}{}", if shares_group { "\n" } else { "\n\n" }),
        ))
    }
}

/// The whole text in pieces, each with its kind: `comment`, `string`, `keyword`, `constant` or `plain`.
pub fn highlighted(source: &str) -> Vec<(&'static str, &str)> {
    let (mut pieces, mut end) = (Vec::new(), 0);
    for found in TOKEN.captures_iter(source) {
        let kinds = ["comment", "string", "keyword", "constant"];
        let Some((kind, token)) = kinds
            .into_iter()
            .find_map(|kind| Some((kind, found.name(kind)?)))
        else {
            continue;
        };
        pieces.extend([
            ("plain", &source[end..token.start()]),
            (kind, token.as_str()),
        ]);
        end = token.end();
    }
    pieces.push(("plain", &source[end..]));
    pieces.retain(|(_, text)| !text.is_empty());
    pieces
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::support::seeded;

    #[test]
    fn only_real_tests_get_the_mark_and_pytest_is_imported_once() {
        let source = "\"\"\"Doc.\n\ndef test_no():\n\"\"\"\n\nimport saw\n\n\n@slow\nasync def test_a():\n    saw.cut()\n";

        let marked = Mark::Pytest.add_to(source).unwrap();

        assert_eq!(
            marked,
            source
                .replace("import saw", "import pytest\n\nimport saw")
                .replace("@slow", &format!("{}\n@slow", Mark::Pytest.decorator()))
        );
        assert_eq!(
            Mark::Pytest
                .add_to(&marked)
                .unwrap()
                .matches("import pytest")
                .count(),
            1
        );
        assert_eq!(Mark::Pytest.add_to("import saw\n"), None);
    }

    #[test]
    fn a_method_gets_the_mark_that_its_runner_heeds() {
        let source = "import json\n\nfrom saw import Base\n\n\nclass CutTests(Base):\n    def test_a(self):\n        pass\n";

        let marked = Mark::for_command("python manage.py test saw.test_pytest")
            .add_to(source)
            .unwrap();

        let imported = source.replace("json", "json\nimport unittest");
        assert_eq!(
            marked,
            imported.replace("    def", "    @unittest.expectedFailure\n    def")
        );
        assert_eq!(Mark::Unittest.remove_from(&marked), imported);
        let under_pytest = Mark::for_command("cd api && python -m pytest a.py")
            .add_to(source)
            .unwrap();
        assert!(
            under_pytest.contains(":\n    @pytest.mark.xfail("),
            "{under_pytest}"
        );
    }

    #[test]
    fn a_keyword_in_a_string_is_not_one() {
        let expected = [
            ("keyword", "if"),
            ("plain", " iffy("),
            ("string", "\"if # 1\""),
            ("plain", ") "),
            ("comment", "# 2"),
        ];
        assert_eq!(highlighted("if iffy(\"if # 1\") # 2"), expected);
    }

    proptest! {
        #![proptest_config(seeded::config(300))]

        #[test]
        fn colouring_loses_no_text(text in seeded::text_from(&["\"", "\"\"\"", "'", "\\", "#", "\n", "def ", "1", "rb"])) {
            prop_assert_eq!(highlighted(&text).into_iter().map(|(_, piece)| piece).collect::<String>(), text);
        }
    }
}
