//! What the healthy twin shows of the result, where any reasonable fix gives that too.

use super::Search;
use super::attempt::Attempt;
use crate::python::plan::writer::Expectation;
use crate::python::plan::{Drive, Kind};

/// Each has an empty or neutral value for a fix to give. In place of a number or an object, a fix may give None.
const SAFE_TYPES: &[&str] = &["str", "bool", "list", "dict", "set"];

impl Search<'_> {
    pub(super) fn expectation(&self, twin: &Attempt) -> Expectation {
        Expectation {
            returns: self.declared_result(twin),
            logs_no_error: twin.report.caught.is_empty(),
        }
    }

    /// The type that the function declares, if the twin got just that.
    fn declared_result(&self, twin: &Attempt) -> Option<&'static str> {
        let plan = &twin.plan;
        let function = self.scene.trace.frames[plan.frame].function()?;
        let called = match &plan.act().kind {
            Kind::Call(symbol) => symbol.last_name(),
            Kind::Method(name) | Kind::Attribute(name) => name,
            _ => return None,
        };
        let keeps_result = |name: Option<&str>| {
            name.is_some_and(|it| {
                it.ends_with("method") || it.ends_with("property") || it.ends_with("task")
            })
        };
        let is_direct = called == function.name
            && matches!(plan.drive, Drive::Nothing | Drive::Await)
            && function
                .decorators
                .iter()
                .all(|it| keeps_result(it.last_name()));
        let declared = function
            .returns
            .as_ref()
            .filter(|it| is_direct && !it.contains('|'))?;
        let declared = declared
            .split('[')
            .next()?
            .rsplit('.')
            .next()?
            .to_lowercase();
        let returned = twin.report.results.get(plan.frame)?.as_ref()?;
        SAFE_TYPES
            .iter()
            .copied()
            .find(|it| *it == declared && it == returned)
    }
}
