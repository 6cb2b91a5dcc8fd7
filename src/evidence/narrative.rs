//! The chain from alert to fix in plain words, from a template. It says only what the predicate's fields say.

use serde_json::Value;

use crate::support::text::{printable, shorten};

pub fn of_reproduction(predicate: &Value) -> String {
    let at = |pointer| field(predicate, pointer);
    let ending = match predicate["status"] == "reproduced" {
        true => format!(
            "At {} crashcase confirmed that the test {} raises that exception on \
             commit {} in a sandbox with no network. This record shows no fix.",
            at("/times/finished_at"),
            at("/test/path"),
            at("/source/commit"),
        ),
        false => format!(
            "At {} crashcase ended its attempt on commit {} without reproducing it ({}).",
            at("/times/finished_at"),
            at("/source/commit"),
            at("/reason/code"),
        ),
    };
    format!("{} {ending}", alert(predicate))
}

pub fn of_fix(predicate: &Value) -> String {
    let at = |pointer| field(predicate, pointer);
    let mut story = format!(
        "{} At {} crashcase confirmed that the test {} raises that exception on commit {}. At {} the same test, \
         unchanged, passed on commit {}.",
        alert(predicate),
        at("/times/reproduced_at"),
        at("/test/path"),
        at("/reproduction/commit"),
        at("/times/finished_at"),
        at("/source/commit"),
    );
    let count = |pointer| {
        predicate
            .pointer(pointer)
            .and_then(Value::as_array)
            .map_or(0, Vec::len)
    };
    if let broken @ 1.. = count("/nearby/regressions") {
        story += &format!(
            " Of the project's other tests, {broken} that passed before the change failed after it."
        );
    }
    if count("/changed_test_setup") > 0 {
        story += " The change also touches the set-up that the test runs under.";
    }
    if predicate["pull_request"]["merged_at"].is_string() {
        story += &format!(
            " That commit is the pull request as it was merged at {}.",
            at("/pull_request/merged_at")
        );
    }
    story + " This record does not show that the change was deployed."
}

fn alert(predicate: &Value) -> String {
    let clause = |words: &str, pointer: &str| {
        predicate
            .pointer(pointer)
            .filter(|value| !value.is_null())
            .map(|_| format!("{words}{}", field(predicate, pointer)))
    };
    let clauses = [
        clause(": ", "/exception/type"),
        clause(" in ", "/exception/file"),
        clause(", line ", "/exception/line"),
        clause(", at ", "/times/crashed_at"),
        clause(", as issue ", "/sentry/short_id")
            .or_else(|| clause(", as issue ", "/sentry/issue_id")),
    ];
    format!(
        "An error was reported{}.",
        clauses.into_iter().flatten().collect::<String>()
    )
}

fn field(predicate: &Value, pointer: &str) -> String {
    let value = predicate.pointer(pointer).unwrap_or(&Value::Null);
    shorten(
        &printable(
            &value
                .as_str()
                .map_or_else(|| value.to_string(), str::to_owned),
        )
        .replace('\n', " "),
        200,
    )
}
