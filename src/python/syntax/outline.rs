//! A test file, cut into the pieces that another test may borrow.

use std::rc::Rc;

use ruff_python_ast as ast;
use ruff_python_ast::visitor::{self, Visitor};
use ruff_text_size::{Ranged, TextRange, TextSize};

use super::lower::{lower, tree};
use super::{Excerpt, Expr, Import};

#[derive(Debug, Clone)]
pub struct Item {
    pub excerpt: Rc<Excerpt>,
    pub shape: Shape,
    /// Its first or last line says `noqa`.
    pub is_exempt_from_linting: bool,
}

#[derive(Debug, Clone)]
pub enum Shape {
    /// `import a.b` binds `a.b`.
    Import(Vec<Import>),
    Function(Rc<Definition>),
    Class(Rc<Definition>),
    /// Its head comes without the colon.
    With(Rc<Excerpt>, Vec<Item>),
    /// With its calls, the outermost first.
    Assertion(Vec<Call>),
    /// An assignment or an expression.
    Simple(Vec<Call>),
    /// A docstring, or `pass`.
    Nothing,
    Other,
}

#[derive(Debug)]
pub struct Definition {
    pub name: String,
    pub decorators: Vec<Decorator>,
    /// From the first decorator to the colon.
    pub head: Rc<Excerpt>,
    /// Those without a default.
    pub parameters: Vec<String>,
    pub bases: Vec<Rc<Excerpt>>,
    pub is_async: bool,
    pub body: Vec<Item>,
}

#[derive(Debug, Clone)]
pub struct Decorator {
    /// Without the `@`.
    pub excerpt: Rc<Excerpt>,
    pub expression: Expr,
    /// For a `parametrize` that lists its cases: the same, with the first alone.
    pub first_case: Option<Rc<Excerpt>>,
}

#[derive(Debug, Clone)]
pub struct Call {
    /// With its `await`.
    pub excerpt: Rc<Excerpt>,
    /// Such as `self.client.post`; only the last name where the rest is no plain name.
    pub callee: String,
    pub first_argument: Option<Rc<Excerpt>>,
    pub keywords: Vec<(String, Rc<Excerpt>)>,
}

/// Empty where the text is not Python.
pub fn outline(source: &str) -> Vec<Item> {
    tree(source)
        .map(|module| Cutter(source).items(&module.body))
        .unwrap_or_default()
}

struct Cutter<'s>(&'s str);

impl Cutter<'_> {
    fn items(&self, body: &[ast::Stmt]) -> Vec<Item> {
        let item = |statement: &ast::Stmt| Item {
            excerpt: Rc::new(Excerpt::read(self.0, statement.range(), |reader| {
                reader.visit_stmt(statement)
            })),
            shape: self.shape(statement),
            is_exempt_from_linting: [statement.start(), statement.end()].iter().any(|at| {
                self.0[usize::from(*at)..]
                    .lines()
                    .next()
                    .is_some_and(|line| line.contains("noqa"))
            }),
        };
        body.iter().map(item).collect()
    }

    fn expression(&self, expression: &ast::Expr) -> Rc<Excerpt> {
        Rc::new(Excerpt::read(self.0, expression.range(), |reader| {
            reader.visit_expr(expression)
        }))
    }

    fn shape(&self, statement: &ast::Stmt) -> Shape {
        match statement {
            ast::Stmt::Import(import) => {
                Shape::Import(import.names.iter().map(|it| imported(None, it)).collect())
            }
            ast::Stmt::ImportFrom(import) => {
                let module = ".".repeat(import.level as usize)
                    + import.module.as_deref().unwrap_or_default();
                Shape::Import(
                    import
                        .names
                        .iter()
                        .map(|it| imported(Some(&module), it))
                        .collect(),
                )
            }
            ast::Stmt::FunctionDef(function) => Shape::Function(Rc::new(self.function(function))),
            ast::Stmt::ClassDef(class) => Shape::Class(Rc::new(Definition {
                name: class.name.to_string(),
                decorators: class
                    .decorator_list
                    .iter()
                    .map(|it| self.decorator(&it.expression))
                    .collect(),
                head: Rc::default(),
                parameters: Vec::new(),
                bases: class
                    .bases()
                    .iter()
                    .map(|base| self.expression(base))
                    .collect(),
                is_async: false,
                body: self.items(&class.body),
            })),
            ast::Stmt::With(with) => {
                let end = self.colon_after(with.items.last().map_or(with.start(), Ranged::end));
                let head = Excerpt::read(self.0, TextRange::new(with.start(), end), |reader| {
                    with.items
                        .iter()
                        .for_each(|item| reader.visit_with_item(item));
                });
                Shape::With(Rc::new(head), self.items(&with.body))
            }
            ast::Stmt::Pass(_) => Shape::Nothing,
            ast::Stmt::Expr(only) if only.value.is_literal_expr() => Shape::Nothing,
            ast::Stmt::Assert(_) => Shape::Assertion(self.calls(statement)),
            ast::Stmt::Expr(only)
                if lower(&only.value)
                    .last_name()
                    .is_some_and(|name| name.starts_with("assert")) =>
            {
                Shape::Assertion(self.calls(statement).into_iter().skip(1).collect())
            }
            ast::Stmt::Expr(_) | ast::Stmt::Assign(_) | ast::Stmt::AnnAssign(_) => {
                Shape::Simple(self.calls(statement))
            }
            _ => Shape::Other,
        }
    }

    fn colon_after(&self, offset: TextSize) -> TextSize {
        let rest = &self.0[usize::from(offset)..];
        offset + TextSize::of(rest.split(':').next().unwrap_or_default())
    }

    fn function(&self, function: &ast::StmtFunctionDef) -> Definition {
        let end = self.colon_after(
            function
                .returns
                .as_deref()
                .map_or(function.parameters.end(), Ranged::end),
        );
        let mut head = Excerpt::read(self.0, TextRange::new(function.start(), end), |reader| {
            function
                .decorator_list
                .iter()
                .for_each(|decorator| reader.visit_decorator(decorator));
            reader.visit_parameters(&function.parameters);
            function
                .returns
                .iter()
                .for_each(|returns| reader.visit_expr(returns));
        });
        head.binds.clear();
        let required = function
            .parameters
            .iter_non_variadic_params()
            .filter(|it| it.default.is_none());
        Definition {
            name: function.name.to_string(),
            decorators: function
                .decorator_list
                .iter()
                .map(|it| self.decorator(&it.expression))
                .collect(),
            head: Rc::new(head),
            parameters: required.map(|it| it.parameter.name.to_string()).collect(),
            bases: Vec::new(),
            is_async: function.is_async,
            body: self.items(&function.body),
        }
    }

    fn decorator(&self, expression: &ast::Expr) -> Decorator {
        let first_case = expression
            .as_call_expr()
            .and_then(|call| self.first_case(call));
        Decorator {
            excerpt: self.expression(expression),
            expression: lower(expression),
            first_case,
        }
    }

    fn first_case(&self, call: &ast::ExprCall) -> Option<Rc<Excerpt>> {
        let first = match &call.arguments.args[..] {
            [
                _,
                ast::Expr::List(ast::ExprList { elts, .. })
                | ast::Expr::Tuple(ast::ExprTuple { elts, .. }),
            ] => elts.first()?,
            _ => return None,
        };
        let text = |range: TextRange| &self.0[range];
        let indirect = call
            .arguments
            .find_keyword("indirect")
            .map(|keyword| format!(", {}", text(keyword.range())));
        let (callee, names) = (
            text(call.func.range()),
            text(call.arguments.args[0].range()),
        );
        let source = format!(
            "{callee}({names}, [{}]{})",
            text(first.range()),
            indirect.unwrap_or_default()
        );
        Some(outline(&source).pop()?.excerpt)
    }

    fn calls(&self, statement: &ast::Stmt) -> Vec<Call> {
        let mut finder = CallFinder(Vec::new());
        finder.visit_stmt(statement);
        let call = |(whole, call): (&ast::Expr, &ast::ExprCall)| {
            let callee = lower(&call.func);
            let keywords = call.arguments.keywords.iter();
            Call {
                excerpt: self.expression(whole),
                callee: callee
                    .dotted()
                    .or(callee.last_name().map(Into::into))
                    .unwrap_or_default(),
                first_argument: call
                    .arguments
                    .args
                    .first()
                    .map(|argument| self.expression(argument)),
                keywords: keywords
                    .filter_map(|it| {
                        Some((it.arg.as_ref()?.to_string(), self.expression(&it.value)))
                    })
                    .collect(),
            }
        };
        finder.0.into_iter().map(call).collect()
    }
}

fn imported(from: Option<&str>, alias: &ast::Alias) -> Import {
    let (name, bound) = (
        alias.name.to_string(),
        alias.asname.as_ref().unwrap_or(&alias.name).to_string(),
    );
    Import {
        bound,
        module: from.map_or(name.clone(), Into::into),
        name: from.map(|_| name),
    }
}

struct CallFinder<'a>(Vec<(&'a ast::Expr, &'a ast::ExprCall)>);

impl<'a> Visitor<'a> for CallFinder<'a> {
    fn visit_expr(&mut self, expression: &'a ast::Expr) {
        let awaited = expression
            .as_await_expr()
            .map_or(expression, |wait| &wait.value);
        self.0
            .extend(awaited.as_call_expr().map(|call| (expression, call)));
        visitor::walk_expr(self, awaited);
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::support::seeded;

    fn body(source: &str) -> Vec<Item> {
        let Shape::Function(function) = outline(source).remove(0).shape else {
            panic!("no function")
        };
        function.body.clone()
    }

    #[test]
    fn a_statement_moves_to_another_depth_but_the_inside_of_its_long_string_does_not() {
        let items = body(
            "def test():\n    pen = fill(\n        ink='''a\n    b''',\n        size=2,\n    )\n",
        );
        let changed = [(1, "None".to_owned())];

        let lines = items[0].excerpt.lines("  ", &changed);

        assert_eq!(
            lines,
            [
                "  pen = fill(",
                "      ink='''a",
                "    b''',",
                "      size=None,",
                "  )"
            ]
        );
        assert_eq!(items[0].excerpt.constants[1].label.as_deref(), Some("size"));
    }

    #[test]
    fn a_definition_uses_only_what_it_does_not_bind_itself() {
        let item = outline(
            "def fill(self, pen):\n    ink = INK\n    self.pen = refill(pen, ink, self.nib)\n",
        )
        .remove(0);

        assert_eq!(
            Vec::from_iter(&item.excerpt.uses),
            ["INK", "refill", "self.nib"]
        );
        assert_eq!(Vec::from_iter(&item.excerpt.binds), ["fill", "self.pen"]);
    }

    const PIECES: &[&str] = &[
        "def f(a)",
        "class C(B)",
        "with a as b",
        ":",
        "\n",
        "\n    ",
        "x = ",
        "f(",
        ")",
        "'é'",
        "'''",
        "assert ",
        "@",
        "await ",
        ", ",
        "k=1",
        "{'a': 2}",
        "f'{a}'",
        "# c:",
        "[1]",
        "\\\n",
        "\u{a0}",
    ];

    proptest! {
        #![proptest_config(seeded::config(2000))]

        #[test]
        fn any_statement_reads_the_same_at_another_depth(source in seeded::text_from(PIECES)) {
            for item in outline(&source) {
                let moved = format!("def test():\n{}\n", item.excerpt.lines("    ", &[]).join("\n"));
                let [before, after] = [&item, &body(&moved)[0]].map(|item| {
                    item.excerpt.constants.iter().map(|constant| constant.value.clone()).collect::<Vec<_>>()
                });
                prop_assert_eq!(before, after);
            }
        }
    }
}
