//! How the commands word what the advisor did.

use super::Failure;
use crate::advisor::{Advice, Exhausted, Setback};

/// `what` is `test` or `fix`.
pub fn summary(advice: &Advice, what: &str) -> String {
    let Advice {
        model,
        rejections,
        offer,
        usage,
    } = advice;
    let mut lines = vec![match offer {
        Some(offer) => {
            format!(
                "The model `{model}` wrote a {what}, which is not sealed: read it first.\n  {}",
                offer.checked
            )
        }
        None => format!("The model `{model}` wrote no {what} that holds."),
    }];
    let round = |(number, reason): (usize, &String)| {
        format!("  round {number}    {}", reason.replace('\n', " "))
    };
    lines.extend((1..).zip(rejections).map(round));
    lines.push(format!("  used       {usage}"));
    lines.join("\n")
}

pub fn explain(error: anyhow::Error) -> Failure {
    if error.is::<Exhausted>() {
        Failure::refused(error).hint("raise that cap")
    } else if error.is::<Setback>() {
        Failure::machine(error)
            .hint("check CRASHCASE_ADVISOR_URL, CRASHCASE_ADVISOR_MODEL and CRASHCASE_ADVISOR_KEY")
    } else {
        super::run::explain(error)
    }
}
