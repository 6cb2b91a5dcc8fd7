//! What a recording changes: where the event alone gives no test or a weak one, a second search has it too.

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
            Ok(test) => Weakness::of(test) != Weakness::default(),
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
            (Ok(test), Err(_)) => Ok(test),
            (Ok(test), Ok(first)) if Weakness::of(&test).is_less_than(Weakness::of(&first)) => {
                Ok(test)
            }
            (_, first) => {
                self.known.setting = setting;
                first
            }
        }
    }
}

/// Why a test may stay red on the fix, which often lands in a caller or needs what lies past the crash.
#[derive(Clone, Copy, Default, PartialEq)]
struct Weakness {
    frames_left_out: usize,
    lacks_cause: bool,
}

impl Weakness {
    fn of(test: &Reproduction) -> Self {
        Self {
            frames_left_out: test.frames_left_out,
            lacks_cause: test.cause.is_none(),
        }
    }

    fn is_less_than(self, other: Self) -> bool {
        self != other
            && self.frames_left_out <= other.frames_left_out
            && self.lacks_cause <= other.lacks_cause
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

#[cfg(test)]
mod tests {
    use super::Weakness;

    #[test]
    fn a_second_test_wins_only_if_it_is_in_no_way_weaker() {
        let weakness = |(frames_left_out, lacks_cause)| Weakness {
            frames_left_out,
            lacks_cause,
        };
        for (second, first, wins) in [
            ((0, false), (0, true), true),
            ((1, false), (2, false), true),
            ((3, false), (0, true), false),
            ((0, true), (1, false), false),
            ((1, true), (1, true), false),
        ] {
            let found = weakness(second).is_less_than(weakness(first));
            assert_eq!(found, wins, "{second:?} against {first:?}");
        }
    }
}
