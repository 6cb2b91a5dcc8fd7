//! What a recording changes: where the event alone gives no test or no cause, a second search has it too.

use std::sync::Arc;

use super::Engine;
use crate::crash::Crash;
use crate::crash::recording::Attachment;
use crate::model::finding::{Refusal, RefusalCode, Reproduction};
use crate::python::stop::Stop;
use crate::repository::Snapshot;

const ADVICE: &str = "; or add the recorder, which sends what an event lacks: \
    `integrations=[CrashcaseIntegration(public_key=…)]` in `sentry_sdk.init`, with the key from `crashcase key recorder`";

impl Engine<'_> {
    pub async fn run(
        &mut self,
        head: Arc<Snapshot>,
        release: Option<Arc<Snapshot>>,
    ) -> Result<Reproduction, Stop> {
        let whole = self.crash.clone();
        if let Attachment::Unusable(reason) = whole.attachment {
            self.progress
                .step(&format!("going on without the recording, since {reason}"));
        }
        self.crash = Arc::new(Crash {
            attachment: Attachment::None,
            ..Crash::clone(&whole)
        });
        let first = Box::pin(self.run_once(head.clone(), release.clone())).await;
        let may_gain = match &first {
            Ok(test) => test.cause.is_none(),
            Err(Stop::Refused(refusal)) => lacks_state(refusal),
            Err(Stop::Failed(_)) => false,
        };
        let Some(recording) = whole.recording().filter(|_| may_gain) else {
            return first.map_err(|stop| with_advice(stop, &whole));
        };

        let step = if recording.is_cut {
            "trying with the recording, which lacks what was farthest from the crash"
        } else {
            "trying with the recording"
        };
        self.progress.step(step);
        self.crash = Arc::new(whole.with_recorded_locals());
        let setting = self.known.setting.clone();
        match (Box::pin(self.run_once(head, release)).await, first) {
            (Err(Stop::Failed(error)), _) => Err(error.into()),
            (Ok(test), first) if test.cause.is_some() || first.is_err() => Ok(test),
            (_, first) => {
                self.known.setting = setting;
                first
            }
        }
    }
}

fn lacks_state(refusal: &Refusal) -> bool {
    use RefusalCode::{DifferentException, NoCrash, ValuesMissing};
    matches!(refusal.code, ValuesMissing | NoCrash | DifferentException)
}

fn with_advice(stop: Stop, crash: &Crash) -> Stop {
    let Stop::Refused(mut refusal) = stop else {
        return stop;
    };
    if lacks_state(&refusal) && !crash.is_from_log {
        refusal.next_step += &match crash.attachment {
            Attachment::Unusable(reason) => {
                format!("; or mend the recording, which was of no use since {reason}")
            }
            _ => ADVICE.to_owned(),
        };
    }
    refusal.into()
}
