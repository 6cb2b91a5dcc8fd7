//! Every change of a case's state, as one pure function.
//!
//! ```text
//! waiting ─► refused ─(news)─► waiting
//!    └─────► open ─(its test passes on the default branch)─► fixed ─(a crash with the fix)─► came_back ─► fixed
//! ```

use std::fmt;

use chrono::{DateTime, TimeDelta, Utc};
use serde::{Deserialize, Serialize};

/// The first search, and two retries that changed nothing.
const IDLE_SEARCHES_BEFORE_BACKOFF: i32 = 3;
/// Anyone can forge an event that looks better than the last, or that is refused for another reason.
const SEARCHES_BEFORE_BACKOFF: i32 = 8;
const FIRST_BACKOFF: TimeDelta = TimeDelta::minutes(15);
const LONGEST_BACKOFF: TimeDelta = TimeDelta::days(7);

#[derive(
    Debug,
    Clone,
    Copy,
    Default,
    PartialEq,
    Eq,
    Serialize,
    Deserialize,
    utoipa::ToSchema,
    clap::ValueEnum,
    sqlx::Type,
)]
#[serde(rename_all = "snake_case")]
#[value(rename_all = "snake_case")]
#[sqlx(type_name = "text", rename_all = "snake_case")]
pub enum State {
    #[default]
    Waiting,
    Refused,
    Open,
    Fixed,
    CameBack,
    Dismissed,
}

/// All that the rules remember.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize, sqlx::FromRow)]
#[serde(default)]
pub struct Case {
    pub state: State,
    pub has_test: bool,
    /// Its test has been seen to fail since the last fix. Only then can passing mean anything.
    pub is_red: bool,
    /// It came back, and no search has given a test for that yet.
    pub lacks_new_test: bool,
    /// Only backfills have seen it, so its test waits for a person or for a live crash.
    pub is_held: bool,
    /// Searches in a row that gave no test.
    pub searches: i32,
    /// The first of those, and each that ended as the one before it.
    pub idle_searches: i32,
    pub backoff_until: Option<DateTime<Utc>>,
    /// There was news while a search or a backoff was under way.
    pub wants_search: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Happening {
    /// Something that may let a search succeed.
    News(News),
    BackoffEnded,
    Reproduced,
    /// A search was refused, or failed.
    NoTest {
        for_the_same_reason: bool,
    },
    /// A crash came by webhook or poll, and not by a backfill.
    SeenLive,
    /// On the default branch, in a file that the test reaches.
    CodeChanged,
    TestFailed,
    TestPassed,
    /// The crash's release descends from the commit on which the test passed.
    CrashedWithFix,
    PublishAsked,
    RetryAsked,
    Dismissed,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum News {
    BetterEvent,
    NewRelease,
    /// A regression in the tracker, or any crash after a failure of ours.
    NewCrash,
    NewSetup,
    NewVersion,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Step {
    Search(Urgency),
    Publish,
    /// Run the sealed test on the default branch.
    Check,
    TellFixed,
    TellCameBack,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Urgency {
    First,
    WithNewCrashes,
    AfterNewCrashes,
}

impl State {
    pub const NEEDING_A_PERSON: [Self; 3] = [Self::CameBack, Self::Open, Self::Refused];

    pub fn name(self) -> &'static str {
        match self {
            Self::Waiting => "waiting",
            Self::Refused => "refused",
            Self::Open => "open",
            Self::Fixed => "fixed",
            Self::CameBack => "came_back",
            Self::Dismissed => "dismissed",
        }
    }

    /// Whether its test is run on the default branch.
    pub fn is_followed(self) -> bool {
        matches!(self, Self::Open | Self::CameBack)
    }
}

impl fmt::Display for State {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.pad(self.name())
    }
}

impl Case {
    /// Whether a search could give it something that it lacks.
    pub fn needs_test(&self) -> bool {
        match self.state {
            State::Waiting | State::Refused => true,
            State::CameBack => self.lacks_new_test,
            State::Open | State::Fixed | State::Dismissed => false,
        }
    }

    pub fn is_backing_off(&self, now: DateTime<Utc>) -> bool {
        self.backoff_until.is_some_and(|end| now < end)
    }

    /// The case as it is afterwards, and what to do about it.
    pub fn after(mut self, happening: Happening, now: DateTime<Utc>) -> (Self, Vec<Step>) {
        use State::*;
        let steps = match (happening, self.state) {
            (Happening::News(_), Waiting) => {
                self.wants_search = true;
                vec![]
            }
            (Happening::News(news), _) if self.needs_test() => self.search_on(news, now),
            // Where a crash's release is unknown, only a new red test shows that the bug is back.
            (Happening::News(News::NewCrash), Fixed) if !self.is_backing_off(now) => {
                vec![Step::Search(Urgency::WithNewCrashes)]
            }
            (Happening::BackoffEnded, Refused | CameBack)
                if self.wants_search && !self.is_backing_off(now) =>
            {
                self.search(Urgency::AfterNewCrashes)
            }
            (
                Happening::NoTest {
                    for_the_same_reason,
                },
                state,
            ) if self.needs_test() || state == Fixed => {
                self.back_off(for_the_same_reason, now);
                self.state = if state == Waiting { Refused } else { state };
                match self.wants_search {
                    true => self.search_on(News::BetterEvent, now),
                    false => vec![],
                }
            }
            (Happening::Reproduced, state) => {
                self.forget_searches();
                (self.has_test, self.is_red, self.lacks_new_test) = (true, true, false);
                self.state = match state {
                    Waiting | Refused => Open,
                    Fixed => CameBack,
                    other => other,
                };
                let told = (state == Fixed).then_some(Step::TellCameBack);
                told.into_iter().chain(self.publish()).collect()
            }
            (Happening::SeenLive, _) if self.is_held => {
                self.is_held = false;
                self.publish().into_iter().collect()
            }
            (Happening::PublishAsked, Open | CameBack | Fixed) => {
                self.is_held = false;
                vec![Step::Publish]
            }
            (Happening::CodeChanged, Open | CameBack) => vec![Step::Check],
            (Happening::TestFailed, Open | CameBack) => {
                self.is_red = true;
                vec![]
            }
            (Happening::TestPassed, Open | CameBack) if self.is_red => {
                self.forget_searches();
                (self.state, self.is_red, self.lacks_new_test) = (Fixed, false, false);
                vec![Step::TellFixed]
            }
            (Happening::CrashedWithFix, Fixed) => {
                self.forget_searches();
                (self.state, self.lacks_new_test) = (CameBack, true);
                let search = Step::Search(Urgency::WithNewCrashes);
                vec![Step::TellCameBack, Step::Check, search]
            }
            (Happening::RetryAsked, Dismissed | CameBack) if self.lacks_new_test => {
                self.state = CameBack;
                self.search(Urgency::First)
            }
            (Happening::RetryAsked, Dismissed) if self.has_test => {
                // Whether it is fixed is for the default branch to say.
                (self.state, self.is_red) = (Open, true);
                self.publish().into_iter().chain([Step::Check]).collect()
            }
            (Happening::RetryAsked, Refused | Dismissed) => self.search(Urgency::First),
            (Happening::Dismissed, _) => {
                (self.state, self.wants_search) = (Dismissed, false);
                vec![]
            }
            _ => vec![],
        };
        (self, steps)
    }

    fn search_on(&mut self, news: News, now: DateTime<Utc>) -> Vec<Step> {
        let cannot_wait = news == News::BetterEvent && self.searches < SEARCHES_BEFORE_BACKOFF;
        if self.is_backing_off(now) && !cannot_wait {
            self.wants_search = true;
            return vec![];
        }
        self.search(match news {
            News::BetterEvent | News::NewCrash => Urgency::WithNewCrashes,
            News::NewRelease | News::NewSetup | News::NewVersion => Urgency::AfterNewCrashes,
        })
    }

    fn search(&mut self, urgency: Urgency) -> Vec<Step> {
        self.wants_search = false;
        if !self.has_test {
            self.state = State::Waiting;
        }
        vec![Step::Search(urgency)]
    }

    fn back_off(&mut self, is_idle: bool, now: DateTime<Utc>) {
        self.idle_searches += i32::from(is_idle || self.searches == 0);
        self.searches += 1;
        let excess = (self.idle_searches - IDLE_SEARCHES_BEFORE_BACKOFF)
            .max(self.searches - SEARCHES_BEFORE_BACKOFF);
        let wait = |excess: u32| (FIRST_BACKOFF * 4_i32.pow(excess.min(8))).min(LONGEST_BACKOFF);
        self.backoff_until = u32::try_from(excess).ok().map(|excess| now + wait(excess));
    }

    fn forget_searches(&mut self) {
        (self.searches, self.idle_searches) = (0, 0);
        (self.backoff_until, self.wants_search) = (None, false);
    }

    fn publish(&self) -> Option<Step> {
        (self.state.is_followed() && !self.is_held).then_some(Step::Publish)
    }
}

impl Happening {
    /// As a case's history stores it.
    pub fn name(self) -> &'static str {
        match self {
            Self::News(News::BetterEvent) => "better_event",
            Self::News(News::NewRelease) => "new_release",
            Self::News(News::NewCrash) => "new_crash",
            Self::News(News::NewSetup) => "new_setup",
            Self::News(News::NewVersion) => "new_version",
            Self::BackoffEnded => "backoff_ended",
            Self::Reproduced => "reproduced",
            Self::NoTest { .. } => "no_test",
            Self::SeenLive => "seen_live",
            Self::CodeChanged => "code_changed",
            Self::TestFailed => "test_failed",
            Self::TestPassed => "test_passed",
            Self::CrashedWithFix => "crashed_with_fix",
            Self::PublishAsked => "publish_asked",
            Self::RetryAsked => "retry_asked",
            Self::Dismissed => "dismissed",
        }
    }
}
