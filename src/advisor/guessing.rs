//! For a report in prose: a model guesses the crash and writes its test, and the sandbox holds the test to that guess.

use std::sync::Arc;

use super::conversation::Conversation;
use super::drafting::code_in;
use super::{Advice, Advisor, Ledger, Offer, ROUNDS, Refused, prompt};
use crate::crash::{Crash, Exception, Frame};
use crate::pipeline::patch;
use crate::privacy::{Censor, WITHHELD, redact_source};
use crate::python::project::Project;
use crate::python::{self, Lead, Vetting};
use crate::repository::Snapshot;
use crate::support::text::shorten;

const LABEL: &str = "# Written by a language model, which guessed the crash from a report with no traceback.\n\
                     # It is not sealed evidence. Read it before you run it.\n";

impl Advisor {
    pub async fn guess_test(
        &self,
        report: Refused<'_>,
        leads: &[Lead],
        ledger: &impl Ledger,
    ) -> anyhow::Result<Advice> {
        let mut conversation = Conversation::new(self, ledger, &prompt::guessing());
        let mut question = self.report_and_source(report.crash, leads, report.snapshot)?;
        let mut rejections = Vec::new();
        for round in 1..=ROUNDS {
            let step = format!("asking the advisor for a test, round {round}");
            report.progress.step(&step);
            let verdict = match conversation.ask(question).await? {
                Ok(answer) => judge(&answer, leads, &report).await?,
                Err(objection) => Err(objection),
            };
            match verdict {
                Ok(offer) => return Ok(self.advice(rejections, Some(offer), conversation.usage)),
                Err(reason) => {
                    let reason = prompt::rejection(&reason);
                    question = format!("That does not count: {reason}\nAnswer in full again.");
                    rejections.push(reason);
                }
            }
        }
        Ok(self.advice(rejections, None, conversation.usage))
    }

    fn report_and_source(
        &self,
        report: &Crash,
        leads: &[Lead],
        snapshot: &Arc<Snapshot>,
    ) -> anyhow::Result<String> {
        let text = report.prose().unwrap_or_default();
        let text = if self.sees_values() {
            text.to_owned()
        } else {
            // The censor lets the words of a crash's own files stand, and here those are the leads'.
            let frames = leads.iter().map(|lead| frame(lead, lead.line)).collect();
            let placed = Crash {
                log: report.log.clone(),
                ..crash("", frames)
            };
            Censor::new(&placed, snapshot.contents()).message(text)
        };
        let mut parts = vec![prompt::part("The report", &text)];
        for file in prompt::first_files(leads.iter().map(|lead| &lead.file)) {
            let lines = leads.iter().filter(|lead| lead.file == file);
            let lines = Vec::from_iter(lines.map(|lead| lead.line));
            parts.push(prompt::file(snapshot, &file, &lines));
        }
        if let Some(lead) = leads.first() {
            let project = Project::containing(snapshot, &lead.file)?;
            parts.push(prompt::import_roots(&project));
        }
        Ok(parts.join("\n\n"))
    }
}

/// The inner error is worded for the model.
async fn judge(
    answer: &str,
    leads: &[Lead],
    report: &Refused<'_>,
) -> anyhow::Result<Result<Offer, String>> {
    let (raised, site) = match read_guess(answer, leads, report.snapshot) {
        Ok(guess) => guess,
        Err(objection) => return Ok(Err(objection)),
    };
    let checked = format!(
        "In the sandbox it failed with `{raised}` at {}:{}, under two hash seeds, with no side effects. \
         Nothing shows that this is what the report means.",
        site.path, site.line
    );
    let guess = crash(raised, vec![site]);
    let preview = match python::preview(&guess, report.snapshot)? {
        Ok(preview) => preview,
        Err(refusal) => return Ok(Err(refusal.message)),
    };
    let vetting = Vetting::prepare(
        &guess,
        report.snapshot,
        &preview,
        report.sandbox,
        report.settings,
        report.progress,
    )
    .await?;
    let source = format!("{LABEL}{}\n", code_in(answer).trim());
    Ok(vetting.confirm(&source).await?.map(|()| Offer {
        patch: patch::adding(&preview.test_path, &source),
        checked,
    }))
}

/// The exception's type, and where it is raised. The line is named by its text, since models miscount.
fn read_guess<'a>(
    answer: &'a str,
    leads: &[Lead],
    snapshot: &Snapshot,
) -> Result<(&'a str, Frame), String> {
    let field = |name: &str| {
        let value = answer.lines().rev().find_map(|it| it.strip_prefix(name));
        value
            .map(|value| value.trim().trim_matches('`'))
            .filter(|value| !value.is_empty())
            .ok_or(format!("the answer has no line that starts with `{name}`"))
    };
    let (raised, file, text) = (field("RAISES:")?, field("FILE:")?, field("LINE:")?);
    let is_name = |it: char| it.is_ascii_alphanumeric() || "._".contains(it);
    if raised.len() > 80 || !raised.chars().all(is_name) {
        return Err("`RAISES:` takes only the name of an exception's type".into());
    }
    let leads = Vec::from_iter(leads.iter().filter(|lead| lead.file == file));
    if leads.is_empty() {
        return Err(format!("`{}` was not shown", shorten(file, 100)));
    }
    let source = python::decode_source(snapshot.read(file).unwrap_or_default());
    let source = redact_source(&source);
    let numbers = (1..).zip(source.lines());
    let numbers = numbers.filter_map(|(number, line)| (line.trim() == text).then_some(number));
    // Of lines that read alike, the one that comes soonest after a likely function's head.
    let places = numbers.flat_map(|number| leads.iter().map(move |lead| (*lead, number)));
    let (lead, line) = places
        .min_by_key(|(lead, line)| (*line < lead.line, lead.line.abs_diff(*line)))
        .ok_or(format!("`{file}` has no line `{}`", shorten(text, 200)))?;
    Ok((raised, frame(lead, line)))
}

fn frame(lead: &Lead, line: usize) -> Frame {
    Frame {
        path: lead.file.clone(),
        function: lead.function.clone(),
        line: line as u32,
        in_app: Some(true),
        ..Frame::default()
    }
}

/// One that any message meets.
fn crash(type_name: &str, frames: Vec<Frame>) -> Crash {
    Crash {
        exceptions: vec![Exception {
            type_name: type_name.to_owned(),
            message: WITHHELD.to_owned(),
            frames,
            ..Exception::default()
        }],
        is_from_log: true,
        ..Crash::default()
    }
}
