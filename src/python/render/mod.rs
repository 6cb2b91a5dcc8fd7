//! Writes a plan as a pytest file that a colleague could have written.
//!
//! Event text reaches the file only as a [`Literal`], or as a name that was checked to be an identifier.

mod assertion;
mod formatter;
pub mod sealed_plan;
#[cfg(test)]
mod tests;

pub use formatter::formatted;

use crate::python::observed::repr::{self, Repr};
use crate::python::plan::writer::{
    AFTER_ACT, BORROWED, Class, Doc, Expectation, Heading, Preamble, Style, Writer, imports,
};
use crate::python::plan::{Drive, Kind, Node, Plan};
use crate::python::syntax::literal::Literal;

/// The probe looks for the answer to a request under this name.
const RESPONSE: &str = "response";

pub struct Test {
    pub source: String,
    pub folder: String,
    pub function: String,
    /// Where the arranging ends, in a test that the search runs.
    pub act_line: usize,
}

/// The test as the search runs it.
pub fn test(plan: &Plan, style: &Style, heading: &Heading) -> Test {
    write(plan, style, heading, None)
}

/// The test as people get it. An assertion would only hide what stopped a candidate.
pub fn finished(plan: &Plan, style: &Style, heading: &Heading, expectation: Expectation) -> Test {
    let test = write(plan, style, heading, Some(expectation));
    Test {
        source: formatted(test.source, style),
        ..test
    }
}

fn write(plan: &Plan, style: &Style, heading: &Heading, expectation: Option<Expectation>) -> Test {
    let mut writer = Writer::new(style, &plan.root);
    writer.enclose_in(heading.needs_test_case.then(|| Class::new("Tests", true)));
    for node in plan.root.children.iter().rev() {
        if let Kind::Part(part) = &node.kind {
            part.enclose(node, &mut writer);
        }
    }
    let mut parts: Vec<(u8, &Node)> = plan.root.children[1..]
        .iter()
        .map(|node| (rank(node), node))
        .collect();
    parts.sort_by_key(|(rank, _)| *rank);
    let (before, after) = parts.split_at(parts.partition_point(|(rank, _)| *rank < AFTER_ACT));
    for (index, (rank, node)) in before.iter().enumerate() {
        arrange(node, &mut writer);
        if *rank == BORROWED
            && before
                .get(index + 1)
                .is_none_or(|(next, _)| *next > BORROWED)
        {
            writer.blank();
        }
    }
    let act = writer.expression(plan.act());
    writer.blank();
    let act_start = writer.body.len();
    let result = expectation
        .and_then(|it| it.returns)
        .map(|_| writer.fresh("result"));
    drive(plan, act, result.as_deref(), &mut writer);
    let act_start = writer
        .body
        .iter()
        .rposition(|line| line.is_empty())
        .map_or(act_start, |blank| act_start.min(blank + 1));
    writer.depth = 1 + usize::from(writer.form.class.is_some());
    after
        .iter()
        .for_each(|(_, node)| arrange(node, &mut writer));
    if let Some(expectation) = expectation {
        assertion::write(plan, expectation, result.as_deref(), &mut writer);
        writer.drop_unread();
    }

    let mut body = std::mem::take(&mut writer.body);
    let lines_from_act = body.len() - act_start;
    body.splice(..0, writer.opening(heading));
    let mut lines = vec![
        format!("# {}", heading.credit()),
        format!("\"\"\"{}\"\"\"", heading.summary),
        String::new(),
    ];
    lines.extend(head(&mut writer));
    let mut follows_definition = false;
    for block in writer.helpers.iter().chain([&body]) {
        while lines.last().is_some_and(String::is_empty) {
            lines.pop();
        }
        let gap = 1 + usize::from(follows_definition || is_definition(block));
        lines.extend(std::iter::repeat_n(String::new(), gap).chain(block.iter().cloned()));
        follows_definition = is_definition(block);
    }
    let before_act = &lines[..lines.len() - lines_from_act];
    let act_line = before_act
        .iter()
        .map(|line| line.split('\n').count())
        .sum::<usize>()
        + 1;
    let folder = writer
        .form
        .borrowed_in
        .unwrap_or_else(|| heading.folder.clone());
    Test {
        act_line,
        folder,
        function: heading.function.clone(),
        source: lines.join("\n") + "\n",
    }
}

/// Linters want two empty lines around one, and one before any other statement.
fn is_definition(block: &[String]) -> bool {
    let code = block.iter().find(|line| !line.starts_with('#'));
    code.is_some_and(|line| {
        ["def ", "async def ", "class ", "@"]
            .iter()
            .any(|it| line.starts_with(it))
    })
}

fn status_of(plan: &Plan) -> Option<&'static str> {
    if let Kind::Part(part) = &plan.act().kind {
        part.status()
    } else {
        None
    }
}

/// The code that imports these nodes' names, and nothing more.
pub fn imports_of(nodes: &[Node], style: &Style) -> String {
    let root = Node::new(Kind::List, Vec::new());
    let mut writer = Writer::new(style, &root);
    nodes.iter().for_each(|node| drop(writer.expression(node)));
    head(&mut writer).join("\n") + "\n"
}

/// A value on one line, for a sentence.
pub fn inline(node: &Node) -> String {
    if let Kind::Part(part) = &node.kind {
        return part.label();
    }
    let style = Style::default();
    Writer::new(&style, node).expression(node).flat()
}

/// A value as an event would show it.
pub fn as_repr(node: &Node) -> Repr {
    repr::parse(&inline(node))
}

fn rank(node: &Node) -> u8 {
    match &node.kind {
        Kind::Part(part) => part.rank(),
        _ => AFTER_ACT - 1,
    }
}

fn arrange(node: &Node, writer: &mut Writer) {
    match &node.kind {
        Kind::Part(part) => drop(part.write(node, writer)),
        _ => {
            let statement = writer.expression(node);
            writer.line(statement);
        }
    }
}

fn drive(plan: &Plan, act: Doc, result: Option<&str>, writer: &mut Writer) {
    let is_plain = plan.drive == Drive::Nothing;
    let name = result
        .or((is_plain && status_of(plan).is_some()).then_some(RESPONSE))
        .or((is_plain && matches!(plan.act().kind, Kind::Attribute(_))).then_some("_"));
    let kept = name.map(|name| format!("{name} = ")).unwrap_or_default();
    let is_loop = matches!(plan.drive, Drive::IterateAsync | Drive::EnterAsync);
    let needs_scenario = is_loop && !writer.is_async();
    if needs_scenario {
        writer.open("async def scenario()");
    }
    match plan.drive {
        Drive::Nothing => writer.line(act.after(&kept)),
        Drive::Await if writer.is_async() => writer.line(act.after(&format!("{kept}await "))),
        Drive::Await => {
            let asyncio = writer.module("asyncio");
            writer.line(Doc::call(format!("{kept}{asyncio}.run"), vec![act]));
        }
        Drive::Iterate => writer.line(Doc::call("list", vec![act])),
        Drive::IterateAsync | Drive::Enter | Drive::EnterAsync => {
            writer.open(act.after(match plan.drive {
                Drive::IterateAsync => "async for _ in ",
                Drive::Enter => "with ",
                _ => "async with ",
            }));
            writer.line("pass");
            writer.close();
        }
    }
    if needs_scenario {
        writer.close();
        writer.blank();
        let asyncio = writer.module("asyncio");
        writer.line(format!("{asyncio}.run(scenario())"));
    }
}

/// The imports, within the preamble if there is one.
fn head(writer: &mut Writer) -> Vec<String> {
    let Style {
        preamble, width, ..
    } = writer.style();
    let opening = writer.aside(0, |writer| open_preamble(preamble, writer));
    let mut lines = imports::lines(
        writer.imports.iter().filter(|import| !import.is_late),
        0,
        *width,
    );
    let late = imports::lines(
        writer.imports.iter().filter(|import| import.is_late),
        1,
        *width,
    );
    if !opening.is_empty() {
        lines.push(String::new());
    }
    let is_block_empty = !opening.is_empty() && late.is_empty() && !preamble.sets_django_up;
    lines.extend(opening.into_iter().chain(late));
    lines.extend(is_block_empty.then(|| "    pass".to_owned()));
    lines
}

fn open_preamble(preamble: &Preamble, writer: &mut Writer) {
    if preamble.is_empty() {
        return;
    }
    let (mock, os) = (
        writer.early("unittest", Some("mock")),
        writer.early("os", None),
    );
    let entry = |(name, value): &(String, String)| {
        Doc::from(format!("{}: {}", Literal::str(name), Literal::str(value)))
    };
    let entries = preamble.variables.iter().map(entry).collect();
    writer.line(Doc::collection("{}", entries).after("DEFAULTS = "));
    writer.open(format!(
        "with {mock}.patch.dict({os}.environ, {{**DEFAULTS, **{os}.environ}})"
    ));
    if preamble.sets_django_up {
        let (django, settings) = (
            writer.early("django", None),
            writer.early("django.conf", Some("settings")),
        );
        let database = vec![
            "\"ENGINE\": \"django.db.backends.sqlite3\"".into(),
            "\"NAME\": \":memory:\"".into(),
        ];
        writer.open(format!("if not {settings}.configured"));
        let databases = Doc::collection(
            "{}",
            vec![Doc::collection("{}", database).after("\"default\": ")],
        );
        writer.line(databases.after(&format!("{settings}.DATABASES = ")));
        writer.close();
        writer.line(format!("{django}.setup()"));
    }
}
