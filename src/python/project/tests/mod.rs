//! Repositories as teams lay them out.

mod any_commands;
mod dependencies;
mod layouts;
mod properties;
mod runners;

use super::{Project, ProjectError};
use crate::python::environment::testing::snapshot;

/// The project of the first file.
fn read(files: &[(&str, &str)]) -> Result<Project, ProjectError> {
    Project::containing(&snapshot(files), files[0].0)
}

/// Each requirement as `Role line`.
fn wanted(project: &Project) -> Vec<String> {
    project
        .dependencies
        .requirements
        .iter()
        .map(|(requirement, role)| format!("{role:?} {requirement}"))
        .collect()
}
