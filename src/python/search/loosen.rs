//! Frees a plan of what only held by chance, for as long as both twins end as they did.

use super::Search;
use super::passes::Step;
use crate::python::budget;
use crate::python::plan::{Plan, Side};
use crate::python::stop::Stop;

impl Search<'_> {
    pub(super) fn loosen(&self, mut plan: Plan, has_twin: bool) -> Result<Plan, Stop> {
        'looser: for _ in 0..budget::LOOSENING_ROUNDS {
            for repair in self.propose(Step::Loosen, &self.attempt(plan.clone())?) {
                let crash = self.attempt(self.following(&plan, &repair))?;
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
