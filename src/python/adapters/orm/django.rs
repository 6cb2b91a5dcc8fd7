//! Writes rows through Django's ORM, into pytest-django's database or one that the test makes.

use super::rows::{Access, Lookup, Reference, RowNode, Rows, Schema, Store, skip_without_postgres};
use crate::python::plan::writer::{Doc, Writer};
use crate::python::plan::{Kind, Node};
use crate::python::probe::{DjangoSurvey, Field};
use crate::python::scene::Scene;
use crate::python::syntax::Symbol;
use crate::python::syntax::literal::{Literal, snake_case};

pub fn rows(scene: &Scene, survey: &DjangoSurvey) -> Rows {
    let store = Box::new(Orm::new(scene, survey));
    Rows::new(
        scene,
        Schema {
            models: survey.models.clone(),
            store,
            uses_zones: survey.uses_zones,
        },
    )
}

struct Orm {
    has_plugin: bool,
    /// The crash came at or after a commit, which a test inside a transaction never reaches.
    needs_commits: bool,
    is_on_postgres: bool,
    /// What the team does to run the tests on Postgres, where the crash needs that and they do not always.
    way_to_postgres: Option<String>,
}

impl Orm {
    fn new(scene: &Scene, survey: &DjangoSurvey) -> Self {
        let at_commit = |name: &str| matches!(name, "run_and_clear_commit_hooks" | "_commit");
        let needs_postgres = scene.observed.database.needs_postgres();
        let optional = survey
            .server
            .as_ref()
            .filter(|server| server.is_optional && needs_postgres);
        Self {
            is_on_postgres: survey.vendors.iter().any(|vendor| vendor == "postgresql"),
            way_to_postgres: optional.map(|server| match server.teams_variable() {
                Some(name) => format!("`{name}` names a Postgres server"),
                None => "the tests' settings choose Postgres".into(),
            }),
            has_plugin: scene.probe.greeting().has_django
                && scene.packages.contains_key("pytest-django"),
            needs_commits: scene
                .trace
                .exception
                .frames
                .iter()
                .any(|frame| at_commit(&frame.function))
                || scene
                    .trace
                    .exception
                    .message
                    .to_lowercase()
                    .contains("foreign key"),
        }
    }

    fn ask_for(&self, access: Access, writer: &mut Writer) {
        if writer.is_test_case() {
            let base = if self.needs_commits {
                "TransactionTestCase"
            } else {
                "TestCase"
            };
            writer.needs_base(Symbol::new("django.test", base));
            if access == Access::All {
                writer.member(|writer| writer.line("databases = \"__all__\""));
            }
            return;
        }
        if access == Access::All && self.has_plugin {
            let (pytest, indent) = (
                writer.module("pytest"),
                if writer.form.class.is_some() {
                    "    "
                } else {
                    ""
                },
            );
            writer
                .form
                .decorators
                .retain(|line| !(line.ends_with("django_db") || line.ends_with("django_db()")));
            writer.form.decorators.push(format!(
                "{indent}@{pytest}.mark.django_db(databases=\"__all__\")"
            ));
        }
        let fixture = match (self.has_plugin, self.needs_commits) {
            (true, true) => "transactional_db".to_owned(),
            _ if access == Access::Borrowed => return,
            (true, false) => "db".to_owned(),
            (false, _) => self.write_fixture(writer),
        };
        writer.fixture(&fixture);
    }

    fn write_fixture(&self, writer: &mut Writer) -> String {
        let (pytest, utils, name) = (
            writer.module("pytest"),
            writer.named("django.test", "utils"),
            writer.fresh("scratch_database"),
        );
        writer.helper(|writer| {
            writer.line(format!("@{pytest}.fixture"));
            writer.open(format!("def {name}()"));
            writer.line(format!("{utils}.setup_test_environment()"));
            writer.line(format!(
                "databases = {utils}.setup_databases(verbosity=0, interactive=False)"
            ));
            if self.needs_commits {
                let call_command = writer.named("django.core.management", "call_command");
                writer.line("yield");
                writer.line(format!("{call_command}(\"flush\", interactive=False)"));
            } else {
                let transaction = writer.named("django.db", "transaction");
                writer.open(format!("with {transaction}.atomic()"));
                writer.line("yield");
                writer.line(format!("{transaction}.set_rollback(True)"));
                writer.close();
            }
            writer.line(format!(
                "{utils}.teardown_databases(databases, verbosity=0)"
            ));
            writer.line(format!("{utils}.teardown_test_environment()"));
        });
        name
    }
}

impl Store for Orm {
    fn write_tables(&self, rows: &[RowNode], access: Access, writer: &mut Writer) {
        self.ask_for(access, writer);
        if self.way_to_postgres.is_some() {
            let connection = writer.named("django.db", "connection");
            skip_without_postgres(&format!("{connection}.vendor"), writer);
        }
        rows.iter().for_each(|row| drop(create(row, writer)));
    }

    fn write_object(&self, row: &RowNode, writer: &mut Writer) -> Doc {
        create(row, writer).into()
    }

    fn write_key(&self, row: &RowNode, writer: &mut Writer) -> Doc {
        format!("{}.pk", create(row, writer)).into()
    }

    fn is_on_postgres(&self) -> bool {
        self.is_on_postgres
    }

    fn runs_migrations(&self) -> bool {
        true
    }

    fn library_path(&self) -> &'static str {
        "django/db/"
    }

    fn skips_without(&self) -> Option<String> {
        self.way_to_postgres.clone()
    }

    fn has_demands(&self) -> bool {
        self.way_to_postgres.is_some() || self.needs_commits
    }

    fn fills_in(&self, field: &Field) -> bool {
        !field.is_required || (field.type_name == "text" && field.target.is_none())
    }
}

/// Writes the row after its parents, and gives its variable if it needs one.
fn create(row: &RowNode, writer: &mut Writer) -> String {
    writer.once(&format!("row {}", row.serial), |writer| {
        let is_stamped = |child: &Node| {
            child
                .label()
                .and_then(|label| row.model.field(label))
                .is_some_and(|field| field.is_stamped)
        };
        let (stamped, mut plain): (Vec<Node>, Vec<Node>) =
            row.node.children.iter().cloned().partition(is_stamped);
        // A row that is still being written cannot be its own ancestor.
        plain.retain(|child| {
            child.part::<Reference>().is_none_or(|parent| {
                parent
                    .row(writer.root)
                    .is_some_and(|parent| !create(&parent, writer).is_empty())
            })
        });
        if let Some(call) = linking(row, &plain, writer) {
            writer.line(call);
            return String::new();
        }
        let (call, changed) = match row.lent {
            Some(Lookup::Variable(name)) => {
                return change(row, name.clone(), &[plain, stamped].concat(), writer);
            }
            Some(lookup) => (find(row, lookup, writer), [plain, stamped].concat()),
            None => (make(row, plain, writer), stamped),
        };
        if changed.is_empty() && !row.is_referred_to(writer.root) {
            writer.line(call);
            return String::new();
        }
        let call = if row.lent.is_some() || (row.merges_on.is_empty() && !row.is_plain) {
            call
        } else {
            call.before("[0]")
        };
        let name = writer.bind(&snake_case(row.model.symbol.last_name()), call);
        change(row, name, &changed, writer)
    })
}

fn make(row: &RowNode, fields: Vec<Node>, writer: &mut Writer) -> Doc {
    if row.is_plain {
        let object = Doc::call(writer.name(&row.model.symbol), writer.arguments(&fields));
        return Doc::call(
            format!("{}.bulk_create", manager(row, &row.model.maker, writer)),
            vec![Doc::collection("[]", vec![object])],
        );
    }
    if row.merges_on.is_empty() {
        return Doc::call(
            format!("{}.create", manager(row, &row.model.maker, writer)),
            writer.arguments(&fields),
        );
    }
    let (mut telling, others): (Vec<Node>, Vec<Node>) = fields
        .into_iter()
        .partition(|field| row.is_merged_by(field));
    telling.extend((!others.is_empty()).then(|| Node::new(Kind::Dict, others).keyword("defaults")));
    Doc::call(
        format!(
            "{}.update_or_create",
            manager(row, &row.model.finder, writer)
        ),
        writer.arguments(&telling),
    )
}

fn find(row: &RowNode, lookup: &Lookup, writer: &mut Writer) -> Doc {
    let manager = manager(row, &row.model.finder, writer);
    match lookup {
        Lookup::Variable(name) => name.into(),
        Lookup::Fields(fields) => {
            let fields: Vec<Node> = fields
                .iter()
                .map(|(name, value)| Node::from(value.clone()).keyword(name))
                .collect();
            Doc::call(format!("{manager}.get"), writer.arguments(&fields))
        }
        Lookup::Age(0) => format!("{manager}.latest(\"pk\")").into(),
        Lookup::Age(age) => format!("{manager}.order_by(\"-pk\")[{age}]").into(),
    }
}

/// Past the model's own `save`, which may overwrite these fields.
fn change(row: &RowNode, name: String, fields: &[Node], writer: &mut Writer) -> String {
    if !fields.is_empty() {
        let (manager, arguments) = (
            manager(row, &row.model.finder, writer),
            writer.arguments(fields),
        );
        writer.line(Doc::call(
            format!("{manager}.filter(pk={name}.pk).update"),
            arguments,
        ));
        writer.line(format!("{name}.refresh_from_db()"));
    }
    name
}

/// `article.tags.add(tag)`
fn linking(row: &RowNode, fields: &[Node], writer: &mut Writer) -> Option<Doc> {
    let link = row.model.link.as_ref().filter(|_| row.lent.is_none())?;
    let end = |label: &str| fields.iter().find(|field| field.label() == Some(label));
    let (owner, member) = end(&link.owner).zip(end(&link.member))?;
    Some(Doc::call(
        format!("{}.{}.add", writer.expression(owner).flat(), link.accessor),
        vec![writer.expression(member)],
    ))
}

fn manager(row: &RowNode, name: &Option<String>, writer: &mut Writer) -> String {
    let using = row
        .database
        .map(|alias| format!(".using({})", Literal::str(alias)))
        .unwrap_or_default();
    format!(
        "{}.{}{using}",
        writer.name(&row.model.symbol),
        name.as_deref().unwrap_or("objects")
    )
}
