//! One Python file, decoded and parsed.

use std::rc::Rc;
use std::sync::LazyLock;

use regex::bytes::Regex;

use super::lower;
use super::tree::{Class, Expr, Function, Import, Statement, StatementKind, in_scope};

static CODING: LazyLock<Regex> = LazyLock::new(|| {
    Regex::new(r"(?-u)\A(?:[^\n]*\n)?[ \t]*#[^\n]*coding[:=][ \t]*([-\w.]+)").unwrap()
});

#[derive(Debug)]
pub struct Module {
    pub path: String,
    /// As it is imported.
    pub name: String,
    pub body: Vec<Statement>,
}

/// One of the definitions that enclose a line.
#[derive(Debug, Clone)]
pub enum Scope {
    Class(Rc<Class>),
    Function(Rc<Function>),
}

impl Scope {
    pub fn name(&self) -> &str {
        match self {
            Self::Class(class) => &class.name,
            Self::Function(function) => &function.name,
        }
    }

    pub fn body(&self) -> &[Statement] {
        match self {
            Self::Class(class) => &class.body,
            Self::Function(function) => &function.body,
        }
    }

    pub fn function(&self) -> Option<&Rc<Function>> {
        match self {
            Self::Function(function) => Some(function),
            Self::Class(_) => None,
        }
    }

    pub fn of(statement: &Statement) -> Option<Self> {
        match &statement.kind {
            StatementKind::Class(class) => Some(Self::Class(class.clone())),
            StatementKind::Function(function) => Some(Self::Function(function.clone())),
            _ => None,
        }
    }
}

/// Source text as Python reads it: by its byte-order mark or coding line, with `\n` between lines.
pub fn decode(bytes: &[u8]) -> String {
    let label = CODING.captures(bytes).map(|found| {
        String::from_utf8_lossy(&found[1])
            .to_lowercase()
            .replace('_', "-")
    });
    let text = match label.as_deref() {
        Some("latin-1" | "latin1" | "iso-8859-1") => encoding_rs::mem::decode_latin1(bytes),
        label => {
            let declared =
                label.and_then(|label| encoding_rs::Encoding::for_label(label.as_bytes()));
            declared.unwrap_or(encoding_rs::UTF_8).decode(bytes).0
        }
    };
    if text.contains('\r') {
        text.replace("\r\n", "\n").replace('\r', "\n")
    } else {
        text.into_owned()
    }
}

impl Module {
    pub fn parse(path: &str, name: String, bytes: &[u8]) -> Self {
        Self {
            path: path.to_owned(),
            name,
            body: lower::parse(&decode(bytes)),
        }
    }

    /// Outermost first.
    pub fn scopes_at(&self, line: u32) -> Vec<Scope> {
        let inside = |body: &[Statement]| {
            in_scope(body)
                .into_iter()
                .filter(|statement| statement.lines.contains(&line))
                .find_map(Scope::of)
        };
        std::iter::successors(inside(&self.body), |scope| inside(scope.body())).collect()
    }

    /// The innermost statement that spans a line.
    pub fn statement_at(&self, line: u32) -> Option<Statement> {
        let scopes = self.scopes_at(line);
        let body = scopes.last().map_or(&self.body[..], Scope::body);
        in_scope(body)
            .into_iter()
            .rfind(|statement| statement.lines.contains(&line))
            .cloned()
    }

    /// The function or class that it defines under a dotted name.
    pub fn definition(&self, name: &str) -> Option<Scope> {
        let inside = |body: &[Statement], name| {
            in_scope(body)
                .into_iter()
                .filter_map(Scope::of)
                .rfind(|scope| scope.name() == name)
        };
        let mut names = name.split('.');
        let first = inside(&self.body, names.next()?)?;
        names.try_fold(first, |scope, name| inside(scope.body(), name))
    }

    pub fn definitions(&self) -> Vec<Scope> {
        in_scope(&self.body)
            .into_iter()
            .filter_map(Scope::of)
            .collect()
    }

    /// Its top-level `name = value` statements.
    pub fn assignments(&self) -> Vec<(String, &Expr)> {
        let all = in_scope(&self.body)
            .into_iter()
            .flat_map(Statement::assignments);
        all.filter_map(|(target, value)| Some((target.as_name()?.to_owned(), value)))
            .collect()
    }

    /// Its top-level imports, with relative modules made absolute.
    pub fn imports(&self) -> Vec<Import> {
        let imports =
            in_scope(&self.body)
                .into_iter()
                .filter_map(|statement| match &statement.kind {
                    StatementKind::Import(imports) => Some(imports),
                    _ => None,
                });
        imports
            .flatten()
            .map(|import| Import {
                module: self.absolute(&import.module),
                ..import.clone()
            })
            .collect()
    }

    fn absolute(&self, module: &str) -> String {
        let rest = module.trim_start_matches('.');
        let Some(up) = (module.len() - rest.len()).checked_sub(1) else {
            return module.to_owned();
        };
        let mut parts: Vec<&str> = self.name.split('.').collect();
        parts.truncate(
            parts
                .len()
                .saturating_sub(up + usize::from(!self.path.ends_with("__init__.py"))),
        );
        parts.extend(Some(rest).filter(|rest| !rest.is_empty()));
        parts.join(".")
    }
}
