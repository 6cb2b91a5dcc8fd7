//! After a reproduction: a fix that a model proposes and the sandbox judges.

use std::collections::BTreeSet;
use std::sync::Arc;

use anyhow::anyhow;

use super::conversation::Conversation;
use super::edits::{self, Edits};
use super::prompt::View;
use super::{Advice, Advisor, LONGEST_PATCH, Ledger, Offer, ROUNDS, prompt};
use crate::followup::Rechecker;
use crate::model::check::Outcome;
use crate::privacy::redact_source;
use crate::python;
use crate::python::rerun::Bench;
use crate::repository::Snapshot;

const MOST_TESTS_NAMED: usize = 10;

/// The project's own tests before any change.
struct Baseline {
    files: Vec<String>,
    passed: BTreeSet<String>,
}

impl Advisor {
    /// The inner error says why no fix can be tried on this code. No call has then been made.
    pub async fn propose_fix(
        &self,
        rechecker: &Rechecker<'_>,
        snapshot: &Arc<Snapshot>,
        ledger: &impl Ledger,
    ) -> anyhow::Result<Result<Advice, String>> {
        let sealed = rechecker.sealed;
        let baseline = match Baseline::of(rechecker, snapshot).await? {
            Ok(baseline) => baseline,
            Err(obstacle) => return Ok(Err(prompt::rejection(&obstacle))),
        };
        let preview = match python::preview(&sealed.crash, snapshot)? {
            Ok(preview) => preview,
            Err(refusal) => return Ok(Err(refusal.message)),
        };
        let shown = prompt::files_to_show(&preview);
        if !shown.iter().any(|path| edits::may_change(path)) {
            return Ok(Err(
                "the crash lies in test or CI files, which a fix may not change".into(),
            ));
        }
        let test = prompt::part("The test", &redact_source(&sealed.test.text));
        let raised = (&*sealed.site.type_name, &*sealed.site.message);
        let view = View::neutral(&sealed.crash, snapshot, Some(raised));
        let mut question = format!(
            "{}\n\n{test}",
            prompt::crash_and_source(&view, snapshot, &preview)
        );
        let (mut conversation, mut rejections) =
            (Conversation::new(self, ledger, prompt::FIXING), Vec::new());
        for round in 1..=ROUNDS {
            rechecker
                .progress
                .step(&format!("asking the advisor for a fix, round {round}"));
            let verdict = match conversation
                .ask(question)
                .await?
                .and_then(|it| Edits::read(&it, snapshot, &shown))
            {
                Ok(edits) => baseline.judge(rechecker, snapshot, &edits).await?,
                Err(objection) => Err(objection),
            };
            match verdict {
                Ok(offer) => {
                    return Ok(Ok(self.advice(rejections, Some(offer), conversation.usage)));
                }
                Err(reason) => {
                    let reason = prompt::rejection(&reason);
                    question = format!(
                        "That was turned down, and undone: {reason}\nAnswer with all blocks again."
                    );
                    rejections.push(reason);
                }
            }
        }
        Ok(Ok(self.advice(rejections, None, conversation.usage)))
    }
}

impl Baseline {
    async fn of(
        rechecker: &Rechecker<'_>,
        snapshot: &Arc<Snapshot>,
    ) -> anyhow::Result<Result<Self, String>> {
        rechecker
            .progress
            .step("running the sealed test and the project's own");
        let bench = match rechecker.bench(snapshot.clone(), None).await? {
            Ok(bench) => bench,
            Err(reason) => return Ok(Err(reason)),
        };
        let outcome = bench.run(&rechecker.sealed.test.text, None).await?.outcome;
        if !matches!(outcome, Outcome::SameCrash { .. }) {
            return Ok(Err(format!(
                "the sealed test is not red on this code: {}",
                outcome.label()
            )));
        }
        let files = bench.all_tests();
        let passed = passing(&bench, &files)
            .await?
            .map_err(|why| format!("the project's tests do not finish: {why}"));
        Ok(passed.map(|passed| Self { files, passed }))
    }

    async fn judge(
        &self,
        rechecker: &Rechecker<'_>,
        snapshot: &Snapshot,
        edits: &Edits,
    ) -> anyhow::Result<Result<Offer, String>> {
        let patch = edits.patch(snapshot);
        if patch.len() > LONGEST_PATCH {
            return Ok(Err("the change is too long for a minimal fix".into()));
        }
        if let Some(word) = edits
            .files(snapshot)
            .find_map(|(_, old, new)| python::newly_reaches_out(old, new))
        {
            return Ok(Err(format!("a fix may not bring in `{word}`")));
        }
        rechecker.progress.step("trying the fix");
        let fixed = Arc::new(edits.applied_to(snapshot));
        let bench = rechecker
            .bench(fixed, None)
            .await?
            .map_err(|reason| anyhow!(reason))?;
        let outcome = rechecker.judged(&bench).await?.outcome;
        if outcome != Outcome::Passes {
            return Ok(Err(format!(
                "the test must pass. {}",
                outcome.describe(|text| format!("`{text}`"))
            )));
        }
        let passed = match passing(&bench, &self.files).await? {
            Ok(passed) => passed,
            Err(why) => return Ok(Err(format!("the project's tests no longer finish: {why}"))),
        };
        // One that is now skipped is lost too.
        let lost: Vec<_> = self
            .passed
            .difference(&passed)
            .take(MOST_TESTS_NAMED)
            .map(String::as_str)
            .collect();
        if !lost.is_empty() {
            return Ok(Err(crate::support::text::shorten(
                &format!("these tests no longer pass: {}", lost.join(", ")),
                2000,
            )));
        }
        let others = match self.passed.len() {
            0 => "The project has no other test that passes there.".to_owned(),
            count => format!("Of the project's tests, the {count} that passed before still do."),
        };
        Ok(Ok(Offer {
            patch,
            checked: format!("With it, the sealed test passes in the sandbox. {others}"),
        }))
    }
}

async fn passing(
    bench: &Bench<'_>,
    files: &[String],
) -> anyhow::Result<Result<BTreeSet<String>, String>> {
    if files.is_empty() {
        return Ok(Ok(BTreeSet::new()));
    }
    Ok(bench.run_files(files).await?.map(|results| results.passed))
}
