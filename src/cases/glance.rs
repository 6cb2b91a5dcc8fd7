//! What an event offers, in a form that can be kept and compared without keeping any of its values.

use serde_json::Value;

use super::News;
use crate::crash::recording::Attachment;
use crate::crash::{self, Crash, FILTERED, Frame};
use crate::support::digest::sha256;

#[derive(Debug, Clone, Default, PartialEq, serde::Serialize, serde::Deserialize)]
pub struct Glance {
    /// Grows with what a search can use: frames, source, whole locals, a request's body, a task's arguments and a
    /// recording.
    pub detail: i32,
    /// The SHA-256 of the release's name.
    pub release: Option<String>,
}

impl Glance {
    /// Before redaction, so that the server and a worker see the same. An unreadable event offers nothing.
    pub fn at(event: &[u8]) -> Self {
        crash::read(event)
            .map(|crash| Self::of(&crash))
            .unwrap_or_default()
    }

    pub fn of(crash: &Crash) -> Self {
        let frames = crash.exceptions.iter().flat_map(|it| &it.frames);
        let own_frames = frames.clone().filter(|frame| frame.in_app != Some(false));
        let request = crash.request.iter().map(|request| &request.body);
        let task = crash
            .task
            .iter()
            .flat_map(|task| [&task.args, &task.kwargs]);
        let detail = frames.take(1).count()
            + own_frames.map(detail_of_frame).sum::<usize>()
            + usize::from(crash.request.is_some())
            + usize::from(crash.attachment != Attachment::None)
            + request.chain(task).map(detail_of_value).sum::<usize>();
        Self {
            detail: detail.try_into().unwrap_or(i32::MAX),
            release: crash.release.as_ref().map(sha256),
        }
    }

    /// Why this event might succeed where the `tried` one did not.
    pub fn news_since(&self, tried: &Self) -> Option<News> {
        if self.detail > tried.detail {
            Some(News::BetterEvent)
        } else {
            (self.release.is_some() && self.release != tried.release).then_some(News::NewRelease)
        }
    }
}

fn detail_of_frame(frame: &Frame) -> usize {
    let is_cut = |name: &String| frame.cuts.iter().any(|cut| cut.path.first() == Some(name));
    let locals = frame.locals.iter();
    let locals =
        locals.map(|(name, value)| detail_of_value(value).min(2 - usize::from(is_cut(name))));
    1 + usize::from(frame.line_text.is_some()) + locals.sum::<usize>()
}

/// 0 for a value that is missing, 1 for a part of one, and 2 for a whole one.
fn detail_of_value(value: &Value) -> usize {
    let text = value.to_string();
    if value.is_null() || value == FILTERED {
        0
    } else if [FILTERED, "...\"", " object at 0x"]
        .iter()
        .any(|gap| text.contains(gap))
    {
        1
    } else {
        2
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn glance(locals: Value, release: Option<&str>) -> Glance {
        let frame = json!({"function": "total", "locals": locals});
        let crash = json!({"release": release, "exceptions": [{"frames": [frame]}]});
        Glance::of(&serde_json::from_value(crash).unwrap())
    }

    #[test]
    fn an_event_is_better_for_each_value_that_it_has_more_of() {
        let from_poor_to_whole = [
            json!({"cart": "[Filtered]"}),
            json!({"cart": "<Cart object at 0x7f00>"}),
            json!({"cart": "[1, 2]"}),
            json!({"cart": "[1, 2]", "note": "'a long..."}),
            json!({"cart": "[1, 2]", "note": "'a long one'"}),
        ]
        .map(|locals| glance(locals, None));

        for pair in from_poor_to_whole.windows(2) {
            assert_eq!(pair[1].news_since(&pair[0]), Some(News::BetterEvent));
            assert_eq!(pair[0].news_since(&pair[1]), None);
        }
    }

    #[test]
    fn the_same_event_with_a_recording_is_better() {
        let recorded = Crash {
            attachment: Attachment::Sealed(String::new()),
            ..Crash::default()
        };
        let news = Glance::of(&recorded).news_since(&Glance::of(&Crash::default()));
        assert_eq!(news, Some(News::BetterEvent));
    }

    #[test]
    fn other_values_are_no_news_but_another_release_is() {
        let tried = glance(json!({"page": "'two'"}), Some("1.0"));
        let news = |release| glance(json!({"page": "'last'"}), release).news_since(&tried);

        assert_eq!(
            [Some("1.0"), None, Some("1.1")].map(news),
            [None, None, Some(News::NewRelease)]
        );
    }
}
