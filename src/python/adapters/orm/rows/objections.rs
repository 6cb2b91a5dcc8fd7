//! Database errors that no test on this project's tables can show.

use regex::bytes::RegexSet;

use super::Rows;
use crate::model::finding::{Refusal, RefusalCode};
use crate::python::observed::{Complaint, Fault};
use crate::python::probe::Model;
use crate::python::scene::Scene;
use crate::support::text::shorten;

impl Rows {
    pub(super) fn objection_to(&self, scene: &Scene, complaint: &Complaint) -> Option<Refusal> {
        let library = self.schema.store.library_path();
        scene
            .observed
            .frame_paths
            .iter()
            .find(|path| path.contains(library))?;
        let said = shorten(&complaint.text.replace('`', "'"), 160);
        if complaint.fault == Fault::Contention {
            return Some(Refusal::new(
                RefusalCode::RaceOrOutage,
                format!(
                    "the database gave up waiting for a lock or a result, which takes a second caller or production's load: `{said}`"
                ),
                "look for another transaction that holds these rows for long, or for a missing index",
            ));
        }
        self.mismatch(scene, &complaint.fault).or_else(|| {
            (complaint.needs_postgres() && !self.schema.store.is_on_postgres()).then(|| {
                Refusal::new(
                    RefusalCode::NeedsOtherDatabase,
                    format!("only Postgres turns this statement down, and the project's tests run on another database: `{said}`"),
                    "let the tests' settings take their database from `DATABASE_URL` where that is set, and list a Postgres \
                     driver among the requirements; the test will then run on Postgres, and skip itself elsewhere",
                )
            })
        })
    }

    fn mismatch(&self, scene: &Scene, fault: &Fault) -> Option<Refusal> {
        let written = self.statement.as_deref().map(|statement| &statement.table);
        let model_of = |table: Option<&String>| {
            let named = |table: &String| {
                self.schema
                    .models
                    .iter()
                    .find(|model| model.table == *table)
            };
            table.and_then(named).or(written.and_then(named))
        };
        let has =
            |model: &&Model, column: &str| model.fields.iter().any(|field| field.column == column);
        let (lacking, migration) = match fault {
            Fault::NoTable(table) => {
                let model = self
                    .schema
                    .models
                    .iter()
                    .find(|model| model.table == *table)?;
                (format!("the table `{table}`"), adding(scene, model, None))
            }
            Fault::NoColumn { table, column } => {
                let model = model_of(table.as_ref()).filter(|model| has(model, column))?;
                (
                    format!("the column `{}.{column}`", model.table),
                    adding(scene, model, Some(column)),
                )
            }
            Fault::Null { table, column } => {
                let model = model_of(table.as_ref()).filter(|model| !has(model, column))?;
                // Where the migrations still make the column, the tests' database has it too.
                let dropping = migrations(scene, r"RemoveField|drop_column", column).pop()?;
                return Some(unapplied(
                    format!("still has the column `{}.{column}`", model.table),
                    "drops",
                    dropping,
                ));
            }
            _ => return None,
        };
        match migration {
            Some(path) => Some(unapplied(format!("lacks {lacking}"), "adds", path)),
            // The tests' database lacks it too, so a test can show that.
            None if self.schema.store.runs_migrations()
                && !scene.code.grep(r"migrations\.Migration").is_empty() =>
            {
                None
            }
            None if !migrations(scene, r"\bop\.create_table", r"\w+").is_empty() => {
                Some(Refusal::new(
                    RefusalCode::SchemaMismatch,
                    format!(
                        "production's database lacks {lacking}, which the models have and no migration adds"
                    ),
                    "write the migration that adds it, and apply it to production",
                ))
            }
            None => None,
        }
    }
}

fn unapplied(state: String, verb: &str, migration: &str) -> Refusal {
    Refusal::new(
        RefusalCode::SchemaMismatch,
        format!(
            "production's database {state}, which `{}` {verb}; the code is right",
            shorten(migration, 200)
        ),
        "apply the migrations to production, and make each deployment do so before the new code starts",
    )
}

/// The migration that makes the model's table, or gives it this column.
fn adding<'s>(scene: &Scene<'s>, model: &Model, column: Option<&str>) -> Option<&'s str> {
    let field = column.and_then(|column| model.fields.iter().find(|field| field.column == column));
    // A many-to-many table is made as a field of its owner.
    let class = model.symbol.name.split('.').next().unwrap_or_default();
    let names = field
        .map(|it| [it.label(), &it.column])
        .or(model.link.as_ref().map(|link| [&*link.accessor; 2]));
    let table = format!("{}|{}", regex::escape(class), regex::escape(&model.table));
    let owners = migrations(scene, "", &table);
    let names = names.map_or(table, |names| names.map(regex::escape).join("|"));
    let with = |operations| {
        migrations(scene, operations, &names)
            .into_iter()
            .filter(|path| owners.contains(path))
    };
    let added = with("AddField|RenameField|add_column|new_column_name")
        .next_back()
        .filter(|_| field.is_some() || model.link.is_some());
    added.or_else(|| {
        with("CreateModel|RenameModel|AlterModelTable|create_table|rename_table").next()
    })
}

/// Those that have one of these operations, and one of these names in quotes. Both are patterns.
fn migrations<'s>(scene: &Scene<'s>, operations: &str, names: &str) -> Vec<&'s str> {
    let patterns = [operations.to_owned(), format!(r#"(?i)["'](?:{names})["']"#)];
    let Ok(patterns) = RegexSet::new(patterns) else {
        return Vec::new();
    };
    let is_migration = |path: &str| {
        path.ends_with(".py") && (path.contains("migrations/") || path.contains("versions/"))
    };
    let files = scene
        .code
        .snapshot
        .files
        .iter()
        .filter(|(path, _)| is_migration(path));
    files
        .filter(|(_, file)| patterns.matches(&file.content).matched_all())
        .map(|(path, _)| path.as_str())
        .collect()
}
