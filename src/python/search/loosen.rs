//! Frees a plan of what only held by chance, for as long as both twins end as they did.

use super::Search;
use crate::python::plan::{Plan, Side};
use crate::python::stop::Stop;

const MOST_ROUNDS: usize = 8;

impl Search<'_> {
    pub(super) fn loosen(&self, mut plan: Plan, has_twin: bool) -> Result<Plan, Stop> {
        'looser: for _ in 0..MOST_ROUNDS {
            for repair in self
                .scene
                .frameworks
                .iter()
                .flat_map(|framework| framework.loosenings(self.scene, &plan))
            {
                let crash = self.attempt(plan.edited(&repair))?;
                if crash.score.is_hit
                    && (!has_twin
                        || self.is_healthy(&self.attempt_side(crash.plan.clone(), Side::Healthy)?))
                {
                    plan = crash.plan;
                    continue 'looser;
                }
            }
            break;
        }
        Ok(plan)
    }
}
