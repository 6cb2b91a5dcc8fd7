//! As much of Python's syntax as the engine reasons about.

use std::ops::RangeInclusive;
use std::rc::Rc;

use serde::Deserialize;

use super::literal::Literal;

#[derive(Debug, Clone, PartialEq)]
pub enum Expr {
    Name(String),
    Literal(Literal),
    Attribute(Box<Expr>, String),
    Index(Box<Expr>, Box<Expr>),
    Call(Box<Expr>, Vec<(Passing, Expr)>),
    Sequence(Brackets, Vec<Expr>),
    Dict(Vec<(Expr, Expr)>),
    /// The operator as Python spells it.
    Compare(Box<Expr>, &'static str, Box<Expr>),
    Binary(Box<Expr>, &'static str, Box<Expr>),
    Not(Box<Expr>),
    And(Vec<Expr>),
    Or(Vec<Expr>),
    /// An f-string's pieces.
    Format(Vec<Expr>),
    Comprehension {
        element: Box<Expr>,
        target: Box<Expr>,
        source: Box<Expr>,
        conditions: Vec<Expr>,
    },
    Walrus(String, Box<Expr>),
    Yield(Vec<Expr>),
    Other(Vec<Expr>),
}

/// How a call passes an argument.
#[derive(Debug, Clone, PartialEq)]
pub enum Passing {
    Position,
    Keyword(String),
    Star,
    DoubleStar,
}

#[derive(Debug, Clone)]
pub struct Statement {
    pub lines: RangeInclusive<u32>,
    pub kind: StatementKind,
}

#[derive(Debug, Clone)]
pub enum StatementKind {
    Assign(Vec<Expr>, Expr),
    /// `x += y`
    Update(Expr, Expr),
    Evaluate(Vec<Expr>),
    Return(Option<Expr>),
    Raise(Vec<Expr>),
    Assert(Expr),
    /// `break` or `continue`.
    Jump,
    If {
        test: Expr,
        body: Vec<Statement>,
        otherwise: Vec<Statement>,
    },
    For {
        target: Expr,
        source: Expr,
        body: Vec<Statement>,
    },
    /// `with`, `try`, `while` or `match`: what its head evaluates and binds, and all its bodies.
    Block {
        head: Vec<(Option<Expr>, Expr)>,
        body: Vec<Statement>,
    },
    Function(Rc<Function>),
    Class(Rc<Class>),
    Import(Vec<Import>),
}

#[derive(Debug)]
pub struct Function {
    pub name: String,
    /// From its first decorator.
    pub lines: RangeInclusive<u32>,
    pub is_async: bool,
    pub decorators: Vec<Expr>,
    pub parameters: Vec<Parameter>,
    pub returns: Option<String>,
    pub body: Vec<Statement>,
}

#[derive(Debug)]
pub struct Class {
    pub name: String,
    pub body: Vec<Statement>,
}

#[derive(Debug, Clone, Deserialize)]
pub struct Parameter {
    pub name: String,
    pub kind: ParameterKind,
    /// Its source text or repr.
    pub default: Option<String>,
    pub annotation: Option<String>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ParameterKind {
    Positional,
    Plain,
    /// `*args`
    Rest,
    Keyword,
    /// `**kwargs`
    Keywords,
}

#[derive(Debug, Clone)]
pub struct Import {
    pub bound: String,
    /// With leading dots where it is relative.
    pub module: String,
    pub name: Option<String>,
}

impl Parameter {
    pub fn is_variadic(&self) -> bool {
        matches!(self.kind, ParameterKind::Rest | ParameterKind::Keywords)
    }

    pub fn is_required(&self) -> bool {
        self.default.is_none() && !self.is_variadic()
    }
}

impl Expr {
    /// Itself and every expression inside it, outermost first.
    pub fn flatten(&self) -> Vec<&Expr> {
        let inner: Vec<&Expr> = match self {
            Self::Name(_) | Self::Literal(_) => Vec::new(),
            Self::Attribute(inner, _) | Self::Not(inner) | Self::Walrus(_, inner) => vec![inner],
            Self::Index(a, b) | Self::Compare(a, _, b) | Self::Binary(a, _, b) => vec![a, b],
            Self::Call(callee, arguments) => [&**callee]
                .into_iter()
                .chain(arguments.iter().map(|(_, a)| a))
                .collect(),
            Self::Dict(entries) => entries
                .iter()
                .flat_map(|(key, value)| [key, value])
                .collect(),
            Self::Comprehension {
                element,
                source,
                conditions,
                ..
            } => [&**element, source].into_iter().chain(conditions).collect(),
            Self::Sequence(_, all)
            | Self::And(all)
            | Self::Or(all)
            | Self::Format(all)
            | Self::Yield(all)
            | Self::Other(all) => all.iter().collect(),
        };
        std::iter::once(self)
            .chain(inner.into_iter().flat_map(Self::flatten))
            .collect()
    }

    pub fn as_name(&self) -> Option<&str> {
        match self {
            Self::Name(name) => Some(name),
            _ => None,
        }
    }

    /// The two parts of `owner[key]`, `owner.get(key)` or `owner.pop(key)`.
    pub fn as_lookup(&self) -> Option<(&Expr, &Expr)> {
        match self {
            Self::Index(owner, key) => Some((owner, key)),
            Self::Call(callee, arguments) => match &**callee {
                Self::Attribute(owner, name) if matches!(&**name, "get" | "pop") => {
                    Some((owner, &arguments.first()?.1))
                }
                _ => None,
            },
            _ => None,
        }
    }

    pub fn as_str(&self) -> Option<&str> {
        match self {
            Self::Literal(literal) => literal.as_str(),
            _ => None,
        }
    }

    /// `c` in `a.b.c`, `a.b.c()` or `c`.
    pub fn last_name(&self) -> Option<&str> {
        match self {
            Self::Name(name) | Self::Attribute(_, name) => Some(name),
            Self::Call(callee, _) => callee.last_name(),
            _ => None,
        }
    }

    /// `a.b.c` as text, if that is all it is.
    pub fn dotted(&self) -> Option<String> {
        match self {
            Self::Name(name) => Some(name.clone()),
            Self::Attribute(owner, name) => Some(format!("{}.{name}", owner.dotted()?)),
            _ => None,
        }
    }

    pub fn mentions(&self, name: &str) -> bool {
        self.flatten()
            .iter()
            .any(|inner| inner.as_name() == Some(name))
    }
}

impl Statement {
    /// What it evaluates itself, without its bodies.
    pub fn heads(&self) -> Vec<&Expr> {
        match &self.kind {
            StatementKind::Assign(targets, value) => [value].into_iter().chain(targets).collect(),
            StatementKind::Update(target, value) => vec![target, value],
            StatementKind::Evaluate(all) | StatementKind::Raise(all) => all.iter().collect(),
            StatementKind::Return(value) => value.iter().collect(),
            StatementKind::Assert(test) | StatementKind::If { test, .. } => vec![test],
            StatementKind::For { source, .. } => vec![source],
            StatementKind::Block { head, .. } => head.iter().map(|(_, value)| value).collect(),
            _ => Vec::new(),
        }
    }

    /// Every expression of its heads.
    pub fn expressions(&self) -> Vec<&Expr> {
        self.heads().into_iter().flat_map(Expr::flatten).collect()
    }

    /// The targets and values of what it assigns.
    pub fn assignments(&self) -> Vec<(Expr, &Expr)> {
        let mut found: Vec<(Expr, &Expr)> = match &self.kind {
            StatementKind::Assign(targets, value) => targets
                .iter()
                .map(|target| (target.clone(), value))
                .collect(),
            StatementKind::Block { head, .. } => head
                .iter()
                .filter_map(|(to, value)| Some((to.clone()?, value)))
                .collect(),
            _ => Vec::new(),
        };
        for expression in self.expressions() {
            if let Expr::Walrus(name, value) = expression {
                found.push((Expr::Name(name.clone()), value));
            }
        }
        found
    }

    pub fn binds(&self, name: &str) -> bool {
        let is_bound = |target: &Expr| match target {
            Expr::Sequence(..) | Expr::Other(_) => target.mentions(name),
            _ => target.as_name() == Some(name),
        };
        match &self.kind {
            StatementKind::Update(target, _) | StatementKind::For { target, .. } => {
                is_bound(target)
            }
            _ => self
                .assignments()
                .iter()
                .any(|(target, _)| is_bound(target)),
        }
    }
}

/// The statements of one scope in source order, nested ones included.
pub fn in_scope(body: &[Statement]) -> Vec<&Statement> {
    let mut found = Vec::new();
    for statement in body {
        found.push(statement);
        match &statement.kind {
            StatementKind::If {
                body, otherwise, ..
            } => found.extend(in_scope(body).into_iter().chain(in_scope(otherwise))),
            StatementKind::For { body, .. } | StatementKind::Block { body, .. } => {
                found.extend(in_scope(body))
            }
            _ => {}
        }
    }
    found
}

impl Function {
    pub fn expressions(&self) -> Vec<&Expr> {
        in_scope(&self.body)
            .into_iter()
            .flat_map(Statement::expressions)
            .collect()
    }

    pub fn is_generator(&self) -> bool {
        self.expressions()
            .iter()
            .any(|expression| matches!(expression, Expr::Yield(_)))
    }

    /// Whether the last name of one of its decorators contains `word`.
    pub fn is_decorated(&self, word: &str) -> bool {
        self.decorators
            .iter()
            .filter_map(Expr::last_name)
            .any(|name| name.contains(word))
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Brackets {
    List,
    Tuple,
    Set,
    /// The SDK writes lists, tuples and sets alike.
    Unknown,
}
