//! One commit, made ready to run tests.

use crate::python::environment::Environment;
use crate::python::observed::locate::Located;
use crate::python::project::Project;
use crate::repository::Snapshot;
use crate::sandbox::Job;
use std::sync::Arc;

pub struct Revision {
    pub snapshot: Arc<Snapshot>,
    pub located: Located,
    pub project: Project,
    pub environment: Environment,
    pub job: Job,
}
