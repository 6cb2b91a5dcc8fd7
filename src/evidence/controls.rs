//! The controls that a piece of evidence bears on. It only ever supports one: whether that is met is for an auditor.

use serde::Serialize;

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Stage {
    Refused,
    Reproduced,
    Fixed,
}

#[derive(Debug, Serialize)]
pub struct Control {
    pub id: &'static str,
    pub supports: &'static str,
    pub does_not_show: &'static str,
}

pub fn controls(stage: Stage) -> Vec<Control> {
    let (analysis, response) = match stage {
        Stage::Refused => (
            "That the event was taken in and examined automatically. It was not reproduced.",
            "That an attempt was made to understand the event, and why it ended.",
        ),
        Stage::Reproduced => (
            "The analysis of this event, if it is treated as a security event: it was reproduced and located.",
            "Understanding the event: a test shows how it comes about.",
        ),
        Stage::Fixed => (
            "The analysis of this event, if it is treated as a security event, and that action followed.",
            "Understanding and remedying the event: the test that showed it now passes.",
        ),
    };
    let mut controls = vec![
        Control {
            id: "SOC2-CC7.3",
            supports: analysis,
            does_not_show: "That the crash was a security event, or that anyone judged whether it was an incident.",
        },
        Control {
            id: "SOC2-CC7.4",
            supports: response,
            does_not_show: match stage {
                Stage::Fixed => {
                    "Containment, communication, or that an incident response programme was followed."
                }
                _ => {
                    "A remedy, containment, communication, or that an incident response programme was followed."
                }
            },
        },
        Control {
            id: "PCI-DSS-4.0-12.10.5",
            supports: "Weakly: that one alert from an error tracker was acted on.",
            does_not_show: "What the incident response plan covers, which is what the requirement is about. \
                            An error tracker is not among the security monitoring systems that it names.",
        },
    ];
    controls.extend((stage == Stage::Fixed).then_some(Control {
        id: "SOC2-CC8.1",
        supports: "That a change was tested and documented: a test that failed before it passes after it.",
        does_not_show: "That the change was authorised, reviewed, approved or deployed.",
    }));
    controls
}
