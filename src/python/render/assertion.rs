//! The finished test's one assertion, which holds for any reasonable fix.

use super::{RESPONSE, status_of};
use crate::python::plan::writer::{Expectation, Writer};
use crate::python::plan::{Kind, Plan};

/// `result` is the variable that took what the act returned.
pub fn write(plan: &Plan, expectation: Expectation, result: Option<&str>, writer: &mut Writer) {
    let is_about_log = expectation.logs_no_error && result.is_none() && !plan.is_request();
    let (plain, of_test_case) = if is_about_log && let Some(errors) = errors_heard(plan, writer) {
        (format!("not {errors}"), format!("False({errors})"))
    } else if let Some(status) = status_of(plan) {
        // A fix may well answer a failure beyond the process with 502 or 503.
        let (operator, method) = if writer.has_stand_in {
            ("!=", "NotEqual")
        } else {
            ("<", "Less")
        };
        (
            format!("{RESPONSE}{status} {operator} 500"),
            format!("{method}({RESPONSE}{status}, 500)"),
        )
    } else if let Some((result, kind)) = result.zip(expectation.returns) {
        (
            format!("isinstance({result}, {kind})"),
            format!("IsInstance({result}, {kind})"),
        )
    } else {
        return writer.line("# No assertion: not raising is all that any fix must do.");
    };
    writer.blank();
    writer.line(match writer.is_test_case() {
        true => format!("self.assert{of_test_case}"),
        false => format!("assert {plain}"),
    });
}

fn errors_heard(plan: &Plan, writer: &mut Writer) -> Option<String> {
    plan.root.children.iter().find_map(|node| match &node.kind {
        Kind::Part(part) => part.errors_heard(writer),
        _ => None,
    })
}
