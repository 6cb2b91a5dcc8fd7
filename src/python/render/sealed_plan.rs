//! A test as the evidence holds its plan: the values apart from the code that arranges them.

use ruff_python_ast::token::TokenKind;
use ruff_text_size::Ranged;

use crate::model::finding::SealedPlan;
use crate::python::observed::repr;

/// Every literal that can be read as data, and written anew to the same bytes, is taken out of the code.
pub fn seal(source: &str) -> Option<SealedPlan> {
    let parsed = ruff_python_parser::parse_module(source).ok()?;
    let (mut plan, mut end) = (SealedPlan::default(), 0);
    for token in parsed.tokens().iter() {
        let text = &source[token.range()];
        let is_literal = matches!(
            token.kind(),
            TokenKind::String | TokenKind::Int | TokenKind::Float
        );
        if is_literal && written(text).as_deref() == Some(text) {
            plan.code
                .push(source[end..token.start().to_usize()].to_owned());
            plan.values.push(text.to_owned());
            end = token.end().to_usize();
        }
    }
    plan.code.push(source[end..].to_owned());
    Some(plan)
}

/// Absent where one of the values is not plain data.
pub fn write(plan: &SealedPlan) -> Option<String> {
    let mut source = plan.code.first()?.clone();
    for (value, code) in plan.values.iter().zip(&plan.code[1..]) {
        source += &(written(value)? + code);
    }
    Some(source)
}

fn written(value: &str) -> Option<String> {
    Some(repr::parse(value).literal()?.to_string())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_plan_gives_its_test_back_and_takes_only_data_as_values() {
        let source = "\"\"\"About it.\"\"\"\ndef test_cut():\n    cut(\"oak\", 20, b\"\\xeb\", width=0.01)\n";
        let mut plan = seal(source).unwrap();

        assert_eq!(plan.values, ["\"oak\"", "20", "b\"\\xeb\"", "0.01"]);
        assert_eq!(write(&plan).as_deref(), Some(source));
        plan.values[1] = "print(20)".into();
        assert_eq!(write(&plan), None);
    }
}
