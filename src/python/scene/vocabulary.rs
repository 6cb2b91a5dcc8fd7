//! What the code was looking at: the names and constants on some of its lines.

use crate::python::observed::repr::Repr;
use crate::python::syntax::literal::Literal;

/// The names and constants in some lines of source, in the order of those lines.
#[derive(Debug, Default)]
pub struct Vocabulary {
    pub names: Vec<String>,
    pub constants: Vec<Literal>,
    /// Those of the constants that are keys or items of a module's table.
    pub(super) listed: Vec<Literal>,
    /// Recorded values that the run did not have.
    pub wanted: Vec<Repr>,
}

impl Vocabulary {
    /// Lower is nearer to what stopped the run.
    pub fn rank(&self, name: &str) -> Option<usize> {
        self.names
            .iter()
            .position(|known| crate::python::observed::clues::is_same_name(known, name))
    }

    pub fn is_listed(&self, text: &str) -> bool {
        self.listed
            .iter()
            .any(|constant| constant.as_str() == Some(text))
    }

    pub(super) fn add_name(&mut self, name: &str) {
        if !self.names.iter().any(|known| known == name) {
            self.names.push(name.to_owned());
        }
    }

    pub(super) fn add_constant(&mut self, constant: &Literal) {
        if !self.constants.contains(constant) && constant.text().len() <= 60 {
            self.constants.push(constant.clone());
        }
    }
}
