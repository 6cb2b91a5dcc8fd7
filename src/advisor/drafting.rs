//! After a refusal: a test that a model writes and the sandbox judges.

use std::sync::Arc;

use anyhow::anyhow;

use super::conversation::Conversation;
use super::prompt::View;
use super::{Advice, Advisor, Ledger, Offer, ROUNDS, prompt};
use crate::config::settings::Settings;
use crate::model::finding::{Progress, Refusal, RefusalCode};
use crate::pipeline::patch;
use crate::privacy::Redacted;
use crate::python::{self, Vetting};
use crate::repository::Snapshot;
use crate::sandbox::Sandbox;

const LABEL: &str = "# Written by a language model, for a crash that crashcase could not reproduce itself.\n\
                     # It is not sealed evidence. Read it before you run it.\n";
const CHECKED: &str =
    "In the sandbox it failed as the crash did, under two hash seeds, with no side effects.";

/// A crash that the engine refused, and the code that it was tried on.
pub struct Refused<'a> {
    pub crash: &'a Redacted,
    pub refusal: &'a Refusal,
    pub snapshot: &'a Arc<Snapshot>,
    pub sandbox: &'a Sandbox,
    pub settings: &'a Settings,
    pub progress: &'a dyn Progress,
}

/// Whether a better test could help. For the other refusals there is no code to call, or no test should be written.
pub fn can_draft(refusal: &Refusal) -> bool {
    use RefusalCode::*;
    matches!(
        refusal.code,
        ValuesMissing | NoCrash | DifferentException | NotDeterministic | NeedsPersonalData
    )
}

impl Advisor {
    pub async fn draft_test(
        &self,
        refused: Refused<'_>,
        ledger: &impl Ledger,
    ) -> anyhow::Result<Advice> {
        let Refused {
            crash,
            refusal,
            snapshot,
            sandbox,
            settings,
            progress,
        } = refused;
        let preview =
            python::preview(crash, snapshot)?.map_err(|refusal| anyhow!(refusal.message))?;
        let view = match self.sees_values() {
            true => View::Values(crash),
            false => View::neutral(crash, snapshot, None),
        };
        let vetting = Vetting::prepare(
            view.crash(),
            snapshot,
            &preview,
            sandbox,
            settings,
            progress,
        )
        .await?;
        let mut parts = vec![prompt::crash_and_source(&view, snapshot, &preview)];
        parts.push(prompt::part(
            "Why a search found no test",
            &prompt::rejection(&refusal.message),
        ));
        let closest = refusal
            .account
            .as_ref()
            .and_then(|account| account.closest_draft.as_ref());
        // Its values may have been taken from the source.
        parts.extend(
            closest.map(|draft| {
                prompt::part("Its closest miss", &crate::privacy::redact_source(draft))
            }),
        );

        let mut conversation = Conversation::new(self, ledger, &prompt::drafting());
        let (mut question, mut rejections) = (parts.join("\n\n"), Vec::new());
        for round in 1..=ROUNDS {
            progress.step(&format!("asking the advisor for a test, round {round}"));
            let verdict = match conversation.ask(question).await? {
                Ok(answer) => {
                    let source = format!("{LABEL}{}\n", code_in(&answer).trim());
                    vetting.confirm(&source).await?.map(|()| source)
                }
                Err(objection) => Err(objection),
            };
            match verdict {
                Ok(source) => {
                    let offer = Offer {
                        patch: patch::adding(&preview.test_path, &source),
                        checked: CHECKED.into(),
                    };
                    return Ok(self.advice(rejections, Some(offer), conversation.usage));
                }
                Err(reason) => {
                    let reason = prompt::rejection(&reason);
                    question =
                        format!("That does not count: {reason}\nAnswer with the whole file again.");
                    rejections.push(reason);
                }
            }
        }
        Ok(self.advice(rejections, None, conversation.usage))
    }
}

/// The last fenced block, since a model may think aloud first; with none, the whole answer.
pub(super) fn code_in(answer: &str) -> String {
    let (mut last, mut open) = (None, None::<Vec<&str>>);
    for line in answer.lines() {
        match (line.starts_with("```"), &mut open) {
            (true, None) => open = Some(Vec::new()),
            (true, Some(_)) => last = open.take(),
            (false, Some(lines)) => lines.push(line),
            (false, None) => {}
        }
    }
    last.map_or_else(|| answer.to_owned(), |lines| lines.join("\n"))
}
