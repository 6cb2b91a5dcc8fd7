//! Whether the code that crashed awaits its sessions.

use crate::python::observed::trace::Frame;
use crate::python::probe::SqlAlchemySurvey;
use crate::python::scene::Scene;

/// A service may have both kinds, such as an async API beside blocking workers.
pub fn awaits_sessions(scene: &Scene, survey: &SqlAlchemySurvey) -> bool {
    let is_shown = |class: &str| {
        scene
            .clues
            .own()
            .iter()
            .any(|(_, seen)| seen.type_name() == class)
    };
    let has_async =
        !survey.awaited.is_empty() || !scene.code.grep(r"create_async_engine\(").is_empty();
    let has_blocking = !survey.blocking.is_empty() || scene.is_named_in_frames("create_engine");
    is_shown("AsyncSession")
        || (has_async && !is_shown("Session") && (is_async_crash(scene) || !has_blocking))
}

/// Blocking code may start a loop of its own, which it cannot do inside an async test.
pub fn is_async_crash(scene: &Scene) -> bool {
    let is_async = |frame: &Frame| frame.function().is_some_and(|function| function.is_async);
    let starts_loop = |frame: &Frame| {
        frame
            .statement
            .iter()
            .flat_map(|statement| statement.expressions())
            .any(|call| {
                matches!(
                    call.dotted().as_deref(),
                    Some("asyncio.run" | "async_to_sync")
                )
            })
    };
    scene.trace.frames.iter().any(is_async) && !scene.trace.frames.iter().any(starts_loop)
}
