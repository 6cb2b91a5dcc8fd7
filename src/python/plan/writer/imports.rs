//! Gathers a test's imports and writes them in isort's order.

use std::collections::BTreeMap;

use super::Style;
use super::layout::Doc;
use crate::python::syntax::is_standard;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Section {
    Future,
    Standard,
    ThirdParty,
    FirstParty,
    Local,
}

#[derive(Debug, Clone)]
pub struct Import {
    pub module: String,
    pub name: Option<String>,
    /// The name that it binds.
    pub bound: String,
    pub section: Section,
    /// Needs the preamble to have run.
    pub is_late: bool,
    /// Imported only for what importing it registers.
    pub is_unused: bool,
}

/// A module's section, and whether it can be imported only after the preamble.
pub fn place(module: &str, style: &Style) -> (Section, bool) {
    let section = match module.split('.').next().unwrap_or_default() {
        "" => Section::Local,
        "__future__" => Section::Future,
        top if style.own_packages.contains(top) => Section::FirstParty,
        top if is_standard(top) => Section::Standard,
        _ => Section::ThirdParty,
    };
    let needs_django =
        style.preamble.sets_django_up && section > Section::Standard && module != "pytest";
    (
        section,
        needs_django || (section >= Section::FirstParty && !style.preamble.is_empty()),
    )
}

/// Sections with a blank line between them.
pub fn lines<'a>(
    imports: impl Iterator<Item = &'a Import>,
    depth: usize,
    width: usize,
) -> Vec<String> {
    let mut statements: BTreeMap<(Section, bool, String, String), Vec<&Import>> = BTreeMap::new();
    for import in imports {
        // An alias stands in a statement of its own.
        let alias = import
            .name
            .as_ref()
            .filter(|name| **name != import.bound)
            .cloned()
            .unwrap_or_default();
        let alias = if import.name.is_none() || import.bound == "*" {
            import.bound.clone()
        } else {
            alias
        };
        let key = (
            import.section,
            import.name.is_some(),
            import.module.to_lowercase(),
            alias,
        );
        statements.entry(key).or_default().push(import);
    }
    let (mut lines, mut previous) = (Vec::new(), None);
    for ((section, ..), mut group) in statements {
        if previous
            .replace(section)
            .is_some_and(|previous| previous != section)
        {
            lines.push(String::new());
        }
        group.sort_by_key(|import| member_order(&import.bound));
        lines.extend(statement(&group, depth, width));
    }
    lines
}

fn member_order(name: &str) -> (u8, String) {
    let is_constant = name.len() > 1 && !name.contains(char::is_lowercase);
    (
        if is_constant {
            0
        } else {
            2 - u8::from(name.starts_with(char::is_uppercase))
        },
        name.to_lowercase(),
    )
}

fn statement(group: &[&Import], depth: usize, width: usize) -> Vec<String> {
    let Import {
        module,
        name,
        bound,
        is_unused,
        ..
    } = group[0];
    let note = if group.iter().any(|import| import.is_unused) {
        "  # noqa: F401"
    } else {
        ""
    };
    let indented = |line: String| Doc::from(line).indented(depth);
    if name.is_none() {
        let alias = if bound == module || *is_unused {
            String::new()
        } else {
            format!(" as {bound}")
        };
        return vec![indented(format!("import {module}{alias}{note}"))];
    }
    let member = |import: &&Import| match import.name.as_deref() {
        Some(name) if name != import.bound => format!("{name} as {}", import.bound),
        _ => import.bound.clone(),
    };
    let members: Vec<String> = group.iter().map(member).collect();
    let flat = format!("from {module} import {}", members.join(", "));
    if 4 * depth + flat.len() <= width {
        return vec![indented(flat + note)];
    }
    let rows = members.iter().map(|member| format!("    {member},"));
    let all = [format!("from {module} import ({note}")]
        .into_iter()
        .chain(rows)
        .chain([")".to_owned()]);
    all.map(indented).collect()
}
