//! Settings and variables as a recording shows them.

use super::settings::Settings;
use crate::python::adapters::pass::{Pass, Passes, Propose, Ranked, Situation};
use crate::python::plan::Node;

pub struct RecordedSettings(pub Settings);

impl Passes for RecordedSettings {
    const PASSES: &[Pass<Self>] = &[Pass {
        name: "recorded-setting",
        obstacle: "The code turned off after it read a setting whose value the recording has.",
        propose: Propose::Guess(Self::recorded_setting),
    }];
}

impl RecordedSettings {
    fn recorded_setting(&self, at: &Situation) -> Vec<Ranked> {
        let Situation {
            scene,
            plan,
            report,
            ..
        } = *at;
        let places = self
            .0
            .read_in(scene, report.approach.iter().chain(&report.trail));
        let edits = places.iter().filter_map(|place| {
            let value = scene.observed.settings.get(place.name())?.literal()?;
            Some(place.set(plan, Node::from(value.clone()).recorded()))
        });
        let edits = Vec::from_iter(edits);
        Vec::from_iter((!edits.is_empty()).then_some((0, edits)))
    }
}
