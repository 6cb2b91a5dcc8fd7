//! Puts a test that the engine did not write through the engine's own confirmation.
//!
//! The sandbox watches a test only while its function runs, and sees nothing that comes after the crash. So such a
//! test must be one straight function that ends in the crashing call, and it must pass without that call.

use std::sync::Arc;

use ruff_python_ast::token::TokenKind;
use ruff_python_ast::{Alias, Expr, Stmt};
use ruff_text_size::Ranged;

use crate::config::settings::Settings;
use crate::crash::Crash;
use crate::model::finding::Progress;
use crate::python::Preview;
use crate::python::confirm::{Confirmation, Draft, FreshContainers};
use crate::python::environment::Environment;
use crate::python::observed::locate::locate;
use crate::python::probe::matching::Target;
use crate::python::probe::{Report, Stage};
use crate::python::proof::Prover;
use crate::python::stop::Stop;
use crate::repository::Snapshot;
use crate::sandbox::{Job, Sandbox};
use crate::support::text::shorten;

const LONGEST_TEST: usize = 12_000;
/// The parser recurses into each.
const STACK_BYTES: usize = 256 << 20;
/// With these, some code could stay unrun until the crash is fixed.
const BRANCHING: [&str; 12] = [
    "if", "try", "for", "while", "match", "raise", "return", "yield", "and", "or", "lambda",
    "class",
];
/// Pytest itself calls what a module imports under such a name.
const HOOKS: [&str; 5] = ["setup", "teardown", "pytest_", "pytestmark", "test"];
/// What reaches outside the test, runs later, runs text as code, or could tamper with the watch on it.
const FORBIDDEN: &str = "_pytest addfinalizer atexit breakpoint builtins compile concurrent crashcase_probe ctypes eval \
    exec execv fork ftplib gc getattr globals http importlib inspect marshal multiprocessing pickle pkgutil popen posix \
    pty runpy shutil side_effect signal smtplib socket spawnv subprocess sys system threading urllib urlopen vars weakref";

/// Of those, what an honest fix or its comment may well say.
const EVERYDAY: [&str; 5] = ["compile", "concurrent", "getattr", "http", "urllib"];

/// One commit, ready to try such tests on.
pub struct Vetting<'a> {
    sandbox: &'a Sandbox,
    job: Job,
    target: Target,
    path: String,
}

impl<'a> Vetting<'a> {
    pub async fn prepare(
        crash: &Crash,
        snapshot: &Arc<Snapshot>,
        Preview {
            project, test_path, ..
        }: &Preview,
        sandbox: &'a Sandbox,
        settings: &Settings,
        progress: &dyn Progress,
    ) -> anyhow::Result<Self> {
        let refused = |refusal: crate::model::finding::Refusal| anyhow::anyhow!(refusal.message);
        let target = Target::new(crash, &locate(crash, snapshot).map_err(refused)?);
        let environment =
            Environment::prepare(sandbox, settings, snapshot, project, crash, progress).await?;
        let environment = environment.map_err(refused)?;
        let prover = Prover {
            sandbox,
            settings,
            progress,
            snapshot,
            environment: &environment,
        };
        let job = prover.settle(&mut project.clone(), &[]).await?;
        Ok(Self {
            sandbox,
            job,
            target,
            path: test_path.clone(),
        })
    }

    /// The inner error says why the test does not count, and may quote the sandbox.
    pub async fn confirm(&self, source: &str) -> anyhow::Result<Result<(), String>> {
        let Form { texts, arrangement } = match on_large_stack(source)? {
            Ok(form) => form,
            Err(objection) => return Ok(Err(objection)),
        };
        let run = async |source: &str| {
            let containers = FreshContainers::start(self.sandbox, &self.job).await?;
            Ok::<_, Stop>(
                containers
                    .confirm(
                        &Draft::given(source, texts.clone()),
                        &self.path,
                        &self.target,
                    )
                    .await?
                    .0,
            )
        };
        let confirmed = async {
            Ok::<_, Stop>(match run(source).await? {
                Confirmation::Red(_) => match run(&arrangement).await? {
                    Confirmation::Otherwise(report) if report.stage == Stage::Passed => Ok(()),
                    _ => Err("the crash must come from the test's last statement".to_owned()),
                },
                Confirmation::Otherwise(report) => Err(describe(&report)),
                Confirmation::Unsteady(refusal) => Err(refusal.message),
            })
        };
        match confirmed.await {
            Ok(verdict) => Ok(verdict),
            Err(Stop::Refused(refusal)) => Ok(Err(refusal.message)),
            Err(Stop::Failed(error)) => Err(error),
        }
    }
}

/// A forbidden name that a changed module has and its original lacks. Tests would not show what it does elsewhere.
pub fn newly_reaches_out(old: &str, new: &str) -> Option<&'static str> {
    let has = |text: &str, name: &str| {
        text.split(|it: char| !it.is_alphanumeric() && it != '_')
            .any(|word| word == name)
    };
    let names = FORBIDDEN
        .split(' ')
        .filter(|name| !EVERYDAY.contains(name))
        .chain(["pytest", "environ", "__import__"]);
    names
        .into_iter()
        .find(|name| has(new, name) && !has(old, name))
}

fn describe(report: &Report) -> String {
    let Some(error) = report.error() else {
        return if report.stage == Stage::Passed {
            "the test passes"
        } else {
            "pytest cannot import the test"
        }
        .into();
    };
    let frames = error.frames.iter().rev().take(8).rev();
    let frames = frames.map(|it| {
        format!(
            "\n  {}:{} in {}",
            shorten(&it.file, 200),
            it.line,
            shorten(&it.function, 60)
        )
    });
    let raised = format!(
        "{}: {}",
        shorten(&error.type_name, 60),
        shorten(error.message(), 1000)
    );
    format!(
        "the test ends in `{raised}`, which is not the crash{}",
        frames.collect::<String>()
    )
}

fn on_large_stack(source: &str) -> anyhow::Result<Result<Form, String>> {
    std::thread::scope(|scope| {
        let thread = std::thread::Builder::new()
            .stack_size(STACK_BYTES)
            .spawn_scoped(scope, || check_form(source))?;
        thread
            .join()
            .map_err(|_| anyhow::anyhow!("reading the test panicked"))
    })
}

struct Form {
    /// The test's longer strings, which must never run as code.
    texts: Vec<String>,
    /// The test without its last statement.
    arrangement: String,
}

fn check_form(source: &str) -> Result<Form, String> {
    if source.len() > LONGEST_TEST
        || crate::support::text::printable(source) != source
        || declares_encoding(source)
    {
        return Err(format!(
            "the test must be plain UTF-8 text of at most {LONGEST_TEST} bytes"
        ));
    }
    let parsed = ruff_python_parser::parse_module(source)
        .map_err(|error| format!("it is not Python: {}", error.error))?;
    let mut texts = Vec::new();
    for token in parsed.tokens().iter() {
        let word = &source[token.range()];
        let is_hidden = word.starts_with("__") && word != "__future__";
        match token.kind() {
            TokenKind::String => texts.push(word.trim_matches(['"', '\'']).to_owned()),
            TokenKind::Comment | TokenKind::FStringMiddle => {}
            // Python reads look-alike letters in a name as the plain ones.
            _ if !word.is_ascii() => return Err("names in the test must be ASCII".into()),
            _ if is_hidden
                || BRANCHING.contains(&word)
                || FORBIDDEN.split(' ').any(|name| name == word) =>
            {
                return Err(format!("the test may not use `{}`", shorten(word, 40)));
            }
            _ => {}
        }
    }
    let is_preamble = |statement: &&Stmt| match statement {
        Stmt::Expr(docstring) => docstring.value.is_string_literal_expr(),
        Stmt::Import(import) => import.names.iter().all(is_plain_import),
        Stmt::ImportFrom(import) => import.names.iter().all(is_plain_import),
        _ => false,
    };
    let is_mark = |mark: &Expr| {
        matches!(
            &source[mark.range()],
            "pytest.mark.django_db" | "pytest.mark.asyncio"
        )
    };
    match Vec::from_iter(parsed.syntax().body.iter().filter(|statement| !is_preamble(statement)))[..] {
        [Stmt::FunctionDef(test)]
            if test.name.starts_with("test")
                && parsed.tokens().iter().filter(|token| token.kind() == TokenKind::Def).count() == 1
                && test.decorator_list.iter().all(|decorator| is_mark(&decorator.expression))
                && test.returns.as_ref().is_none_or(|returns| returns.is_none_literal_expr())
                && !source[test.parameters.range()].contains(['=', ':']) =>
        {
            let act = last_statement(&test.body).filter(|act| is_one_step(act)).ok_or(
                "the test's last statement must be a lone call or attribute, with only names and literals in it",
            )?;
            let arrangement = format!("{}pass{}", &source[..act.start().to_usize()], &source[act.end().to_usize()..]);
            Ok(Form { texts: texts.into_iter().filter(|text| text.len() > 8).collect(), arrangement })
        }
        _ => Err("the file must hold only imports and one test function, with no defaults, annotations or decorators \
                  but `pytest.mark.django_db` and `pytest.mark.asyncio`"
            .into()),
    }
}

fn is_plain_import(alias: &Alias) -> bool {
    let bound = alias.asname.as_ref().unwrap_or(&alias.name).to_lowercase();
    bound != "*" && (bound == "testclient" || !HOOKS.iter().any(|hook| bound.starts_with(hook)))
}

fn last_statement(body: &[Stmt]) -> Option<&Expr> {
    match body.last()? {
        Stmt::With(block) => last_statement(&block.body),
        Stmt::Expr(statement) => Some(&statement.value),
        _ => None,
    }
}

/// In `send(crash())`, `send` would first run once the crash is fixed, and so never under the sandbox's eyes.
fn is_one_step(act: &Expr) -> bool {
    match act {
        Expr::Await(awaited) => is_one_step(&awaited.value),
        Expr::Call(call) => match (dotted(&call.func).as_deref(), &*call.arguments.args) {
            (Some("asyncio.run" | "list"), [inner]) => {
                call.arguments.keywords.is_empty() && is_one_step(inner)
            }
            (name, arguments) => {
                name.is_some()
                    && arguments
                        .iter()
                        .chain(call.arguments.keywords.iter().map(|it| &it.value))
                        .all(is_data)
            }
        },
        other => dotted(other).is_some(),
    }
}

fn dotted(expression: &Expr) -> Option<String> {
    match expression {
        Expr::Name(name) => Some(name.id.to_string()),
        Expr::Attribute(attribute) => {
            Some(format!("{}.{}", dotted(&attribute.value)?, attribute.attr))
        }
        _ => None,
    }
}

fn is_data(expression: &Expr) -> bool {
    match expression {
        Expr::List(list) => list.elts.iter().all(is_data),
        Expr::Tuple(tuple) => tuple.elts.iter().all(is_data),
        Expr::Dict(dict) => dict
            .items
            .iter()
            .all(|item| item.key.as_ref().is_some_and(is_data) && is_data(&item.value)),
        Expr::UnaryOp(signed) => signed.operand.is_number_literal_expr(),
        other => other.is_name_expr() || other.is_literal_expr(),
    }
}

/// Under another encoding Python would read other code than was checked here.
fn declares_encoding(source: &str) -> bool {
    source
        .lines()
        .take(2)
        .any(|line| line.contains("coding:") || line.contains("coding="))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::support::seeded;

    const TEST: &str = "\"\"\"If so.\"\"\"\nfrom saw import cut\n\n\ndef test_cut(tmp_path):\n    cut('subprocess(1)')  # or so\n";

    #[test]
    fn one_straight_test_function_is_all_that_passes() {
        let form = check_form(TEST).unwrap();
        assert_eq!(form.texts, ["subprocess(1)"]);
        assert!(form.arrangement.ends_with(":\n    pass  # or so\n"));
        for (old, new) in [
            ("\n\n\n", "\ncut(1)\n"),
            ("\n\n\n", "\n@cut(1)\n"),
            ("tmp_path", "width=cut(1)"),
            ("    cut(", "    if tmp_path: cut("),
            ("    cut(", "    raise KeyError("),
            ("    cut(", "    f'{eval}'; cut("),
            ("    cut(", "    \u{1d41e}val("),
            ("    cut(", "    cut.__globals__.get("),
            ("\"\"\"If", "# coding: utf-7\n\"\"\"If"),
            ("cut('subprocess(1)')", "send(cut(1))"),
            ("import cut", "import cut, wipe as teardown_module"),
            ("    cut(", "    def later(): wipe()\n    cut("),
            ("test_cut", "cut_it"),
        ] {
            assert!(check_form(&TEST.replace(old, new)).is_err(), "{new}");
        }
    }

    #[test]
    fn the_deepest_nesting_is_an_objection_and_no_crash() {
        assert!(on_large_stack(&"(".repeat(LONGEST_TEST)).unwrap().is_err());
    }

    proptest! {
        #![proptest_config(seeded::config(300))]

        #[test]
        fn no_text_hides_a_forbidden_import(text in seeded::text_from(&["\n", "    ", "x = 1", "\"\"", "#", "\\", "é"])) {
            let source = format!("{TEST}{text}\n\nimport subprocess\n");
            prop_assert!(check_form(&source).is_err());
        }
    }
}
