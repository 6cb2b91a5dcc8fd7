//! The probe's side of the obstacles: real exceptions, read by its own code under this machine's Python.

use crate::config::tools;
use crate::python::probe::Obstacle;

const SCRIPT: &str = r#"
import asyncio, json, sys
from crashcase_probe import obstacles

def lend(book, days): pass
async def wait(): await 1
class Bag:
    def __getattr__(self, name): raise AttributeError(name)

for code in sys.argv[1:]:
    try:
        eval(code)
    except Exception as error:
        print(json.dumps(obstacles.of(error, "desk.lend")))
"#;

#[tokio::test]
async fn python_s_exceptions_arrive_as_data() {
    let attribute = |owner: Option<&str>| Obstacle::MissingAttribute {
        owner: owner.map(Into::into),
        name: "shelf".into(),
    };
    let (codes, expected): (Vec<_>, Vec<_>) = [
        (
            "{}[('a', 1)]",
            Some(Obstacle::MissingKey {
                repr: "('a', 1)".into(),
            }),
        ),
        ("None.shelf", Some(attribute(Some("NoneType")))),
        ("Bag().shelf", Some(attribute(None))),
        (
            "'a'['b']",
            Some(Obstacle::NotAMapping {
                owner: "str".into(),
            }),
        ),
        (
            "lend(1, 2, shelf=3)",
            Some(Obstacle::UnexpectedArgument {
                name: "shelf".into(),
            }),
        ),
        (
            "lend()",
            Some(Obstacle::MissingArguments {
                names: vec!["book".into(), "days".into()],
            }),
        ),
        ("asyncio.run(wait())", Some(Obstacle::NotAwaitable)),
        ("'a' < 1", Some(Obstacle::TextForNumber)),
        (
            "open('/no/such')",
            Some(Obstacle::MissingFile {
                path: "/no/such".into(),
            }),
        ),
        ("1 / 0", None),
    ]
    .into_iter()
    .unzip();

    let mut python = tools::command("python3");
    python
        .args(["-B", "-W", "ignore", "-c", SCRIPT])
        .args(codes);
    python.env(
        "PYTHONPATH",
        concat!(env!("CARGO_MANIFEST_DIR"), "/sandbox-image/probe"),
    );
    let printed = tools::stdout(&mut python).await.unwrap();

    let found: Vec<Option<Obstacle>> = printed
        .lines()
        .map(|line| serde_json::from_str(line).unwrap())
        .collect();
    assert_eq!(found, expected);
}
