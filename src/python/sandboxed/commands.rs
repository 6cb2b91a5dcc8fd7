//! Commands are entered by their command line, so that a fix of an option's declaration counts.

use super::story::{SERVICE, Story};

#[tokio::test(flavor = "multi_thread")]
async fn a_click_command_gets_the_options_that_its_parameters_had() {
    let source = "import click\n\n@click.command()\n@click.argument('book')
@click.option('--days', type=int, default=7)\ndef pace(book, days):\n    click.echo(300 / days)\n";
    let trigger = "from app import pace\ntry:\n    pace(['Emma', '--days', '0'])
except ZeroDivisionError:\n    sentry_sdk.capture_exception()";
    let story = Story::of(SERVICE, &[("app.py", source)], trigger).await;

    story
        .goes_green_by(
            "type=int",
            "type=click.IntRange(1, clamp=True)",
            r#""--days", "0""#,
        )
        .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_flask_command_inside_a_factory_runs_on_rows_beside_the_instance_folder() {
    let source = r#"
from flask import Flask
from flask_sqlalchemy import SQLAlchemy

db = SQLAlchemy()

class Loan(db.Model):
    id = db.Column(db.Integer, primary_key=True)
    due_on = db.Column(db.Date, nullable=False)

def create_app(address="sqlite:///desk.db"):
    app = Flask(__name__)
    app.config["SQLALCHEMY_DATABASE_URI"] = address
    db.init_app(app)

    @app.cli.command()
    def renew_all():
        for loan in Loan.query:
            loan.due_on = loan.due_on.replace(month=loan.due_on.month + 1)

    return app
"#;
    let trigger = "from desk import *\nfrom datetime import date\napp = create_app('sqlite://')
app.app_context().push()\ndb.create_all()\ndb.session.add(Loan(due_on=date(2023, 12, 5)))
try:\n    app.test_cli_runner().invoke(args=['renew-all'], catch_exceptions=False)
except ValueError:\n    sentry_sdk.capture_exception()";
    let story = Story::of(SERVICE, &[("desk.py", source)], trigger).await;

    let source = story.reproduce().await.unwrap().test_source;

    assert!(source.contains(r#"args=["renew-all"]"#), "{source}");
    assert!(source.contains(", 12, "), "{source}");
}
