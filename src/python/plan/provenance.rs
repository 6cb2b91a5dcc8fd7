//! Where a value was born, and how far the search trusts it. The two differ: a text from the event may be a mere guess.

use super::Node;
use crate::model::finding::Origin;

/// How sure it is that production had this value in this place; the surest first.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Certainty {
    Known,
    Likely,
    /// The search may put anything else here.
    Guess,
}

/// Set once. A value that nobody vouched for counts as the event's, and so meets the guard on event text.
#[derive(Debug, Clone, Copy, Default)]
pub struct Provenance(Option<Origin>);

impl Node {
    pub fn origin(&self) -> Origin {
        self.provenance.0.unwrap_or(Origin::Recorded)
    }

    /// A stand-in counts, since it may keep a part of the event's text.
    pub fn is_from_event(&self) -> bool {
        matches!(
            self.origin(),
            Origin::Recorded | Origin::Inferred | Origin::StandIn
        )
    }

    pub fn mark_as_stand_in(&mut self) {
        self.provenance.0 = Some(Origin::StandIn);
    }

    pub fn is_guess(&self) -> bool {
        self.certainty == Certainty::Guess
    }

    pub fn has_guess(&self) -> bool {
        self.is_guess() || self.children.iter().any(Self::has_guess)
    }

    /// Shown by the event, in this very place.
    pub fn recorded(self) -> Self {
        self.born(Origin::Recorded)
    }

    /// Worked out from the event, with no doubt left.
    pub fn deduced(self) -> Self {
        self.born(Origin::Inferred)
    }

    /// Worked out from the event, and probably right.
    pub fn inferred(self) -> Self {
        self.deduced().at_most(Certainty::Likely)
    }

    /// A constant of the source or of its tests.
    pub fn of_repository(self) -> Self {
        self.born(Origin::Repository).at_most(Certainty::Guess)
    }

    /// A guess. What is new in it is our own invention; what was born elsewhere stays so.
    pub fn made_up(self) -> Self {
        self.born(Origin::MadeUp).at_most(Certainty::Guess)
    }

    /// Another form or a piece of `source`.
    pub fn derived_from(self, source: &Node) -> Self {
        self.born(source.origin()).at_most(source.certainty)
    }

    /// Lowers the trust in the whole value to at most this.
    pub fn at_most(mut self, certainty: Certainty) -> Self {
        self.for_each_mut(&mut |node| node.certainty = node.certainty.max(certainty));
        self
    }

    fn born(mut self, origin: Origin) -> Self {
        self.for_each_mut(&mut |node| {
            node.provenance.0 = match node.provenance.0 {
                None => Some(origin),
                // It is still the event's, but no longer where the event had it.
                Some(Origin::Recorded) if origin != Origin::Recorded => Some(Origin::Inferred),
                known => known,
            };
        });
        self
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::python::plan::Kind;

    #[test]
    fn a_guess_keeps_the_origins_of_what_it_holds() {
        let held = [
            Node::str("a").recorded(),
            Node::str("b").of_repository(),
            Node::str("c"),
        ];
        let guess = Node::new(Kind::List, held.into()).made_up();
        let origins: Vec<Origin> = guess.children.iter().map(Node::origin).collect();
        assert_eq!(
            origins,
            [Origin::Inferred, Origin::Repository, Origin::MadeUp]
        );
        assert!(guess.children.iter().all(Node::is_guess));
    }

    #[test]
    fn an_invention_never_becomes_the_event_s() {
        assert_eq!(
            Node::int(1).made_up().recorded().inferred().origin(),
            Origin::MadeUp
        );
    }
}
