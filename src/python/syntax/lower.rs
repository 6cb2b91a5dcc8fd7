//! From ruff's syntax tree to ours. Only this folder knows ruff, whose interface is not stable.

use std::rc::Rc;

use ruff_python_ast as ast;
use ruff_text_size::{Ranged, TextRange};

use super::Brackets;
use super::literal::Literal;
use super::tree::{
    Class, Expr, Function, Import, Parameter, ParameterKind, Passing, Statement, StatementKind,
};

/// Python's own limit. The parser recurses, so deeper text would overflow its stack.
const DEEPEST_BRACKETS: usize = 200;

/// Empty where the text is not Python.
pub fn parse(text: &str) -> Vec<Statement> {
    let starts = std::iter::once(0)
        .chain(text.match_indices('\n').map(|(offset, _)| offset + 1))
        .collect();
    tree(text)
        .map(|module| Lowering { text, starts }.block(&module.body))
        .unwrap_or_default()
}

pub(super) fn tree(text: &str) -> Option<ast::ModModule> {
    (!nests_too_deep(text))
        .then(|| ruff_python_parser::parse_module(text).ok())
        .flatten()
        .map(|it| it.into_syntax())
}

fn nests_too_deep(text: &str) -> bool {
    let mut depth = 0usize;
    text.bytes().any(|byte| {
        match byte {
            b'(' | b'[' | b'{' => depth += 1,
            b')' | b']' | b'}' => depth = depth.saturating_sub(1),
            _ => {}
        }
        depth > DEEPEST_BRACKETS
    })
}

struct Lowering<'a> {
    text: &'a str,
    starts: Vec<usize>,
}

impl Lowering<'_> {
    fn lines(&self, range: TextRange) -> std::ops::RangeInclusive<u32> {
        let line = |offset: usize| self.starts.partition_point(|&start| start <= offset) as u32;
        line(range.start().into())..=line(range.end().into())
    }

    fn source(&self, expression: &ast::Expr) -> String {
        self.text[expression.range()].to_owned()
    }

    fn block(&self, body: &[ast::Stmt]) -> Vec<Statement> {
        body.iter()
            .map(|statement| Statement {
                lines: self.lines(statement.range()),
                kind: self.kind(statement),
            })
            .collect()
    }

    fn kind(&self, statement: &ast::Stmt) -> StatementKind {
        use ast::Stmt as S;
        match statement {
            S::FunctionDef(function) => StatementKind::Function(Rc::new(self.function(function))),
            S::ClassDef(class) => StatementKind::Class(Rc::new(Class {
                name: class.name.to_string(),
                body: self.block(&class.body),
            })),
            S::Assign(assign) => StatementKind::Assign(all(&assign.targets), lower(&assign.value)),
            S::AnnAssign(ast::StmtAnnAssign {
                target,
                value: Some(value),
                ..
            }) => StatementKind::Assign(vec![lower(target)], lower(value)),
            S::AnnAssign(field) => StatementKind::Evaluate(vec![lower(&field.target)]),
            S::AugAssign(update) => {
                StatementKind::Update(lower(&update.target), lower(&update.value))
            }
            S::Expr(expression) => StatementKind::Evaluate(vec![lower(&expression.value)]),
            S::Delete(delete) => StatementKind::Evaluate(all(&delete.targets)),
            S::Return(exit) => StatementKind::Return(exit.value.as_deref().map(lower)),
            S::Raise(raise) => {
                StatementKind::Raise(raise.exc.as_deref().map(lower).into_iter().collect())
            }
            S::Assert(assert) => StatementKind::Assert(lower(&assert.test)),
            S::Break(_) | S::Continue(_) => StatementKind::Jump,
            S::If(branch) => StatementKind::If {
                test: lower(&branch.test),
                body: self.block(&branch.body),
                otherwise: self.otherwise(&branch.elif_else_clauses),
            },
            S::For(each) => StatementKind::For {
                target: lower(&each.target),
                source: lower(&each.iter),
                body: [self.block(&each.body), self.block(&each.orelse)].concat(),
            },
            S::While(repeat) => StatementKind::Block {
                head: vec![(None, lower(&repeat.test))],
                body: [self.block(&repeat.body), self.block(&repeat.orelse)].concat(),
            },
            S::With(with) => StatementKind::Block {
                head: with
                    .items
                    .iter()
                    .map(|item| {
                        (
                            item.optional_vars.as_deref().map(lower),
                            lower(&item.context_expr),
                        )
                    })
                    .collect(),
                body: self.block(&with.body),
            },
            S::Try(attempt) => {
                let handlers = attempt.handlers.iter().flat_map(
                    |ast::ExceptHandler::ExceptHandler(handler)| self.block(&handler.body),
                );
                let body = self.block(&attempt.body).into_iter().chain(handlers);
                let body = body
                    .chain(self.block(&attempt.orelse))
                    .chain(self.block(&attempt.finalbody));
                StatementKind::Block {
                    head: Vec::new(),
                    body: body.collect(),
                }
            }
            S::Match(choice) => StatementKind::Block {
                head: vec![(None, lower(&choice.subject))],
                body: choice
                    .cases
                    .iter()
                    .flat_map(|case| self.block(&case.body))
                    .collect(),
            },
            S::Import(import) => {
                StatementKind::Import(import.names.iter().map(plain_import).collect())
            }
            S::ImportFrom(import) => {
                let module = ".".repeat(import.level as usize)
                    + import.module.as_ref().map_or("", |name| name.as_str());
                let one = |alias: &ast::Alias| Import {
                    bound: alias.asname.as_ref().unwrap_or(&alias.name).to_string(),
                    module: module.clone(),
                    name: Some(alias.name.to_string()),
                };
                StatementKind::Import(import.names.iter().map(one).collect())
            }
            _ => StatementKind::Evaluate(Vec::new()),
        }
    }

    fn otherwise(&self, clauses: &[ast::ElifElseClause]) -> Vec<Statement> {
        let (Some((first, rest)), Some(last)) = (clauses.split_first(), clauses.last()) else {
            return Vec::new();
        };
        let Some(test) = &first.test else {
            return self.block(&first.body);
        };
        let kind = StatementKind::If {
            test: lower(test),
            body: self.block(&first.body),
            otherwise: self.otherwise(rest),
        };
        vec![Statement {
            lines: self.lines(first.range().cover(last.range())),
            kind,
        }]
    }

    fn function(&self, function: &ast::StmtFunctionDef) -> Function {
        let one = |parameter: &ast::Parameter, default: Option<&ast::Expr>, kind| Parameter {
            name: parameter.name.to_string(),
            kind,
            default: default.map(|default| self.source(default)),
            annotation: parameter
                .annotation
                .as_deref()
                .map(|annotation| self.source(annotation)),
        };
        let many = |list: &[ast::ParameterWithDefault], kind| -> Vec<Parameter> {
            list.iter()
                .map(|entry| one(&entry.parameter, entry.default.as_deref(), kind))
                .collect()
        };
        let declared = &function.parameters;
        let mut parameters = many(&declared.posonlyargs, ParameterKind::Positional);
        parameters.extend(many(&declared.args, ParameterKind::Plain));
        parameters.extend(
            declared
                .vararg
                .as_deref()
                .map(|rest| one(rest, None, ParameterKind::Rest)),
        );
        parameters.extend(many(&declared.kwonlyargs, ParameterKind::Keyword));
        parameters.extend(
            declared
                .kwarg
                .as_deref()
                .map(|rest| one(rest, None, ParameterKind::Keywords)),
        );
        Function {
            name: function.name.to_string(),
            lines: self.lines(function.range()),
            is_async: function.is_async,
            decorators: function
                .decorator_list
                .iter()
                .map(|decorator| lower(&decorator.expression))
                .collect(),
            parameters,
            returns: function
                .returns
                .as_deref()
                .map(|annotation| self.source(annotation)),
            body: self.block(&function.body),
        }
    }
}

fn plain_import(alias: &ast::Alias) -> Import {
    let top = alias.name.split('.').next().unwrap_or_default();
    match &alias.asname {
        Some(bound) => Import {
            bound: bound.to_string(),
            module: alias.name.to_string(),
            name: None,
        },
        None => Import {
            bound: top.to_owned(),
            module: top.to_owned(),
            name: None,
        },
    }
}

fn all(expressions: &[ast::Expr]) -> Vec<Expr> {
    expressions.iter().map(lower).collect()
}

fn boxed(expression: &ast::Expr) -> Box<Expr> {
    Box::new(lower(expression))
}

pub(super) fn lower(expression: &ast::Expr) -> Expr {
    use ast::Expr as E;
    match expression {
        E::Name(name) => Expr::Name(name.id.to_string()),
        E::NoneLiteral(_) => Expr::Literal(Literal::None),
        E::BooleanLiteral(flag) => Expr::Literal(Literal::Bool(flag.value)),
        E::StringLiteral(text) => Expr::Literal(Literal::str(text.value.to_str())),
        E::BytesLiteral(bytes) => Expr::Literal(Literal::Bytes(bytes.value.bytes().collect())),
        E::NumberLiteral(number) => match &number.value {
            ast::Number::Int(int) => int.as_u64().map_or(Expr::Other(Vec::new()), |int| {
                Expr::Literal(Literal::int(int))
            }),
            ast::Number::Float(float) => Expr::Literal(Literal::Float(*float)),
            ast::Number::Complex { .. } => Expr::Other(Vec::new()),
        },
        E::FString(format) => Expr::Format(format.value.iter().flat_map(format_pieces).collect()),
        E::Attribute(attribute) => {
            Expr::Attribute(boxed(&attribute.value), attribute.attr.to_string())
        }
        E::Subscript(index) => Expr::Index(boxed(&index.value), boxed(&index.slice)),
        E::Call(call) => Expr::Call(boxed(&call.func), arguments(&call.arguments)),
        E::List(list) => Expr::Sequence(Brackets::List, all(&list.elts)),
        E::Tuple(tuple) => Expr::Sequence(Brackets::Tuple, all(&tuple.elts)),
        E::Set(set) => Expr::Sequence(Brackets::Set, all(&set.elts)),
        E::Dict(dict) => Expr::Dict(
            dict.items
                .iter()
                .map(|item| {
                    (
                        item.key.as_ref().map_or(Expr::Other(Vec::new()), lower),
                        lower(&item.value),
                    )
                })
                .collect(),
        ),
        E::Compare(compare) => match (&*compare.ops, &*compare.comparators) {
            ([operator], [right]) => {
                Expr::Compare(boxed(&compare.left), operator.as_str(), boxed(right))
            }
            (_, rest) => Expr::Other([vec![lower(&compare.left)], all(rest)].concat()),
        },
        E::BinOp(binary) => Expr::Binary(
            boxed(&binary.left),
            binary.op.as_str(),
            boxed(&binary.right),
        ),
        E::BoolOp(logic) if logic.op.is_and() => Expr::And(all(&logic.values)),
        E::BoolOp(logic) => Expr::Or(all(&logic.values)),
        E::UnaryOp(unary) => match (unary.op, lower(&unary.operand)) {
            (ast::UnaryOp::Not, operand) => Expr::Not(Box::new(operand)),
            (ast::UnaryOp::USub, Expr::Literal(Literal::Int(digits)))
                if digits != "0" && !digits.starts_with('-') =>
            {
                Expr::Literal(Literal::Int(format!("-{digits}")))
            }
            (_, operand) => Expr::Other(vec![operand]),
        },
        E::ListComp(each) => comprehension(&each.elt, &each.generators),
        E::SetComp(each) => comprehension(&each.elt, &each.generators),
        E::Generator(each) => comprehension(&each.elt, &each.generators),
        E::DictComp(each) => Expr::Other(vec![comprehension(&each.value, &each.generators)]),
        E::Named(named) => Expr::Walrus(
            lower(&named.target).dotted().unwrap_or_default(),
            boxed(&named.value),
        ),
        E::Await(wait) => lower(&wait.value),
        E::Yield(give) => Expr::Yield(give.value.as_deref().map(lower).into_iter().collect()),
        E::YieldFrom(give) => Expr::Yield(vec![lower(&give.value)]),
        E::If(choice) => Expr::Other(vec![
            lower(&choice.body),
            lower(&choice.test),
            lower(&choice.orelse),
        ]),
        E::Lambda(lambda) => Expr::Other(vec![lower(&lambda.body)]),
        E::Starred(starred) => Expr::Other(vec![lower(&starred.value)]),
        _ => Expr::Other(Vec::new()),
    }
}

fn arguments(arguments: &ast::Arguments) -> Vec<(Passing, Expr)> {
    let positional = arguments.args.iter().map(|argument| match argument {
        ast::Expr::Starred(starred) => (Passing::Star, lower(&starred.value)),
        plain => (Passing::Position, lower(plain)),
    });
    let keywords = arguments.keywords.iter().map(|keyword| {
        (
            keyword.arg.as_ref().map_or(Passing::DoubleStar, |name| {
                Passing::Keyword(name.to_string())
            }),
            lower(&keyword.value),
        )
    });
    positional.chain(keywords).collect()
}

fn comprehension(element: &ast::Expr, generators: &[ast::Comprehension]) -> Expr {
    generators
        .iter()
        .rev()
        .fold(lower(element), |element, each| Expr::Comprehension {
            element: Box::new(element),
            target: boxed(&each.target),
            source: boxed(&each.iter),
            conditions: all(&each.ifs),
        })
}

fn format_pieces(part: &ast::FStringPart) -> Vec<Expr> {
    match part {
        ast::FStringPart::Literal(text) => vec![Expr::Literal(Literal::str(&*text.value))],
        ast::FStringPart::FString(format) => (format.elements.iter())
            .map(|element| match element {
                ast::InterpolatedStringElement::Literal(text) => {
                    Expr::Literal(Literal::str(&*text.value))
                }
                ast::InterpolatedStringElement::Interpolation(field) => lower(&field.expression),
            })
            .collect(),
    }
}
