//! The roles in which an adapter tells the search of a library. What it proposes are its passes.

use std::rc::Rc;

use super::Scene;
use crate::model::finding::Refusal;
use crate::python::plan::{Node, Plan, ValueSpec};

/// Sends the event's request to an application.
pub trait Web {
    /// The request, through the framework's test client.
    fn entry(&self, scene: &Scene) -> Option<Plan>;

    /// Nodes for the framework's own objects, such as an upload.
    fn values(&self, _: &Scene, _: &ValueSpec) -> Vec<Node> {
        Vec::new()
    }
}

/// Makes rows.
pub trait Orm {
    /// Nodes for a row or a session.
    fn values(&self, scene: &Scene, spec: &ValueSpec) -> Vec<Node>;

    /// Why no test can show this crash, where that is plain before any search.
    fn objection(&self, scene: &Scene) -> Option<Refusal>;

    /// Gives a fresh plan its tables.
    fn prepare(&self, scene: &Scene, plan: &mut Plan);

    /// Adds the rows that the plan refers to. It must leave the nodes that are there in their places.
    fn complete(&self, scene: &Scene, plan: &mut Plan);

    /// A sentence on the database that whoever runs the test must have read.
    fn remark(&self) -> Option<String>;
}

/// Stands in for something beyond the process.
pub trait Edge {
    /// Nodes for the library's own objects, such as a client.
    fn values(&self, scene: &Scene, spec: &ValueSpec) -> Vec<Node>;

    /// Whether the crash may depend on its replies, which takes a longer search.
    fn gave_replies(&self) -> bool {
        false
    }
}

/// Knows what surrounds the code as it runs.
pub trait Runtime {
    /// A way in other than a request, such as a task or a command.
    fn entry(&self, _: &Scene) -> Option<Plan> {
        None
    }

    /// Adds to a fresh plan what it is sure to need.
    fn prepare(&self, _: &Scene, _: &mut Plan) {}
}

/// Those that fit this project.
#[derive(Default)]
pub struct Adapters {
    pub web: Vec<Rc<dyn Web>>,
    pub orms: Vec<Rc<dyn Orm>>,
    pub edges: Vec<Rc<dyn Edge>>,
    pub runtime: Vec<Rc<dyn Runtime>>,
}

impl Scene<'_> {
    /// Ways in from outside. They are tried before any frame, and each is made only when its turn comes.
    pub fn outer_entries(&self) -> impl Iterator<Item = Plan> {
        let Adapters { runtime, web, .. } = &self.adapters;
        let others = runtime.iter().filter_map(|it| it.entry(self));
        others.chain(web.iter().filter_map(|it| it.entry(self)))
    }

    pub fn library_values(&self, spec: &ValueSpec) -> Vec<Node> {
        let Adapters {
            edges, web, orms, ..
        } = &self.adapters;
        let edges = edges.iter().flat_map(|it| it.values(self, spec));
        let web = web.iter().flat_map(|it| it.values(self, spec));
        edges
            .chain(web)
            .chain(orms.iter().flat_map(|it| it.values(self, spec)))
            .collect()
    }

    /// Gives a fresh plan what each adapter knows that it needs.
    pub fn prepared(&self, mut plan: Plan) -> Plan {
        let Adapters { orms, runtime, .. } = &self.adapters;
        orms.iter().for_each(|it| it.prepare(self, &mut plan));
        runtime.iter().for_each(|it| it.prepare(self, &mut plan));
        self.completed(plan)
    }

    /// Adds what the plan's own nodes refer to.
    pub fn completed(&self, mut plan: Plan) -> Plan {
        self.adapters
            .orms
            .iter()
            .for_each(|it| it.complete(self, &mut plan));
        plan
    }

    pub fn has_rows_or_replies(&self) -> bool {
        !self.adapters.orms.is_empty() || self.adapters.edges.iter().any(|it| it.gave_replies())
    }
}
