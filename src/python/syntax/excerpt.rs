//! A piece of source as it was written, so that a test can repeat it.

use std::collections::BTreeSet;
use std::ops::Range;

use ruff_python_ast as ast;
use ruff_python_ast::visitor::{self, Visitor};
use ruff_text_size::{Ranged, TextRange};

use super::Expr;
use super::literal::Literal;

#[derive(Debug, Clone, Default)]
pub struct Excerpt {
    pub text: String,
    /// The names that it reads. An attribute of `self` or `cls` counts as `self.name`.
    pub uses: BTreeSet<String>,
    pub binds: BTreeSet<String>,
    pub constants: Vec<Constant>,
    /// The indentation of the line on which it starts.
    margin: usize,
    /// Where indentation is content.
    strings: Vec<Range<usize>>,
}

/// A literal that an excerpt passes or assigns.
#[derive(Debug, Clone)]
pub struct Constant {
    /// The keyword, key or variable that takes it, where there is one.
    pub label: Option<String>,
    pub value: Literal,
    range: Range<usize>,
}

impl Excerpt {
    /// A variable or an attribute of one, such as `self.user.pk`.
    pub fn of_name(dotted: &str) -> Self {
        let length = if dotted.starts_with("self.") { 2 } else { 1 };
        let root = dotted
            .split(['.', '['])
            .take(length)
            .collect::<Vec<_>>()
            .join(".");
        Self {
            text: dotted.to_owned(),
            uses: [root].into(),
            ..Self::default()
        }
    }

    pub(super) fn read<'a>(
        source: &str,
        range: TextRange,
        visit: impl FnOnce(&mut Reader<'a>),
    ) -> Self {
        let start = usize::from(range.start());
        let line = &source[source[..start].rfind('\n').map_or(0, |at| at + 1)..start];
        let excerpt = Self {
            text: source[range].to_owned(),
            margin: line.len() - line.trim_start().len(),
            ..Self::default()
        };
        let mut reader = Reader {
            excerpt,
            start,
            label: None,
        };
        visit(&mut reader);
        reader.excerpt
    }

    pub fn height(&self) -> usize {
        self.text.lines().count()
    }

    /// Its lines at another indentation. `changed` holds the source for some constants, by their place among them.
    pub fn lines(&self, indent: &str, changed: &[(usize, String)]) -> Vec<String> {
        let mut text = String::new();
        let mut is_content = vec![false];
        let mut characters = self.text.char_indices().peekable();
        while let Some((at, character)) = characters.next() {
            let change = changed.iter().find_map(|(index, source)| {
                self.constants
                    .get(*index)
                    .filter(|old| old.range.start == at)
                    .map(|old| (old.range.end, source))
            });
            if let Some((end, source)) = change {
                text.push_str(source);
                while characters.next_if(|(next, _)| *next < end).is_some() {}
                continue;
            }
            text.push(character);
            is_content.extend(
                (character == '\n').then(|| self.strings.iter().any(|string| string.contains(&at))),
            );
        }
        let place = |(number, (line, is_content)): (usize, (&str, bool))| {
            let margin = if number == 0 {
                0
            } else {
                self.margin.min(line.len() - line.trim_ascii_start().len())
            };
            match is_content || line.is_empty() {
                true => line.to_owned(),
                false => format!("{indent}{}", &line[margin..]),
            }
        };
        text.split('\n')
            .zip(is_content)
            .enumerate()
            .map(place)
            .collect()
    }
}

pub(super) struct Reader<'a> {
    excerpt: Excerpt,
    start: usize,
    label: Option<&'a str>,
}

impl<'a> Reader<'a> {
    fn within(&self, range: TextRange) -> Range<usize> {
        usize::from(range.start()) - self.start..usize::from(range.end()) - self.start
    }

    fn labelled(&mut self, label: Option<&'a str>, value: &'a ast::Expr) {
        self.label = label;
        self.visit_expr(value);
    }

    fn note(&mut self, name: String, context: ast::ExprContext) {
        if context.is_store() {
            &mut self.excerpt.binds
        } else {
            &mut self.excerpt.uses
        }
        .insert(name);
    }

    /// A function's or class's own names mean nothing outside it.
    fn in_scope(&mut self, name: &str, statement: &'a ast::Stmt) {
        let (uses, binds) = (
            std::mem::take(&mut self.excerpt.uses),
            std::mem::take(&mut self.excerpt.binds),
        );
        visitor::walk_stmt(self, statement);
        let (shared, own): (BTreeSet<_>, BTreeSet<_>) = std::mem::take(&mut self.excerpt.binds)
            .into_iter()
            .partition(|name| name.starts_with("self."));
        self.excerpt.uses = &(&self.excerpt.uses - &own) | &uses;
        self.excerpt.binds = binds
            .into_iter()
            .chain(shared)
            .chain([name.to_owned()])
            .collect();
    }
}

impl<'a> Visitor<'a> for Reader<'a> {
    fn visit_stmt(&mut self, statement: &'a ast::Stmt) {
        match statement {
            ast::Stmt::FunctionDef(function) => self.in_scope(&function.name, statement),
            ast::Stmt::ClassDef(class) => self.in_scope(&class.name, statement),
            ast::Stmt::Assign(assign) => {
                assign
                    .targets
                    .iter()
                    .for_each(|target| self.visit_expr(target));
                self.labelled(assign.targets.first().and_then(target_name), &assign.value);
            }
            ast::Stmt::AugAssign(update) => {
                self.excerpt
                    .uses
                    .extend(update.target.as_name_expr().map(|name| name.id.to_string()));
                visitor::walk_stmt(self, statement);
            }
            _ => visitor::walk_stmt(self, statement),
        }
    }

    fn visit_alias(&mut self, alias: &'a ast::Alias) {
        let name = alias.asname.as_ref().unwrap_or(&alias.name);
        self.excerpt
            .binds
            .extend(name.split('.').next().map(Into::into));
    }

    fn visit_parameter(&mut self, parameter: &'a ast::Parameter) {
        self.excerpt.binds.insert(parameter.name.to_string());
        visitor::walk_parameter(self, parameter);
    }

    fn visit_keyword(&mut self, keyword: &'a ast::Keyword) {
        self.labelled(keyword.arg.as_deref(), &keyword.value);
    }

    fn visit_expr(&mut self, expression: &'a ast::Expr) {
        let (label, range) = (self.label.take(), self.within(expression.range()));
        if matches!(
            expression,
            ast::Expr::StringLiteral(_) | ast::Expr::BytesLiteral(_) | ast::Expr::FString(_)
        ) {
            let text = &self.excerpt.text[range.clone()];
            let is_long = ["\"\"\"", "'''", "\\\n"]
                .iter()
                .any(|mark| text.contains(mark));
            self.excerpt.strings.extend(is_long.then(|| range.clone()));
        }
        match expression {
            ast::Expr::Name(name) => self.note(name.id.to_string(), name.ctx),
            ast::Expr::Attribute(attribute)
                if attribute
                    .value
                    .as_name_expr()
                    .is_some_and(|owner| matches!(&*owner.id, "self" | "cls")) =>
            {
                self.note(format!("self.{}", attribute.attr), attribute.ctx)
            }
            ast::Expr::Dict(dict) => {
                for item in &dict.items {
                    let key = item
                        .key
                        .as_ref()
                        .and_then(ast::Expr::as_string_literal_expr);
                    item.key
                        .iter()
                        .filter(|_| key.is_none())
                        .for_each(|key| self.visit_expr(key));
                    self.labelled(key.map(|key| key.value.to_str()), &item.value);
                }
            }
            // Another literal there might need the quotes that enclose it.
            ast::Expr::FString(_) => {
                let known = self.excerpt.constants.len();
                visitor::walk_expr(self, expression);
                self.excerpt.constants.truncate(known);
            }
            _ if expression.is_literal_expr() => {
                if let Expr::Literal(value) = super::lower::lower(expression) {
                    self.excerpt.constants.push(Constant {
                        label: label.map(Into::into),
                        value,
                        range,
                    });
                }
            }
            _ => visitor::walk_expr(self, expression),
        }
    }
}

fn target_name(target: &ast::Expr) -> Option<&str> {
    match target {
        ast::Expr::Name(name) => Some(&name.id),
        ast::Expr::Attribute(attribute) => Some(&attribute.attr),
        ast::Expr::Subscript(index) => Some(index.slice.as_string_literal_expr()?.value.to_str()),
        _ => None,
    }
}
