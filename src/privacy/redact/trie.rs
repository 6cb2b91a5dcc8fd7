//! A set of strings that can be walked a character at a time, to meet one that is cut off or split by separators.

use std::collections::BTreeMap;

struct Node {
    children: BTreeMap<char, usize>,
    ending_here: Option<usize>,
    first_through: usize,
}

pub struct Trie(Vec<Node>);

impl Default for Trie {
    fn default() -> Self {
        Self(vec![Node {
            children: BTreeMap::new(),
            ending_here: None,
            first_through: 0,
        }])
    }
}

impl Trie {
    pub const ROOT: usize = 0;

    pub fn insert(&mut self, key: &str, value: usize) {
        let mut node = Self::ROOT;
        for character in key.chars() {
            let unused = self.0.len();
            node = *self.0[node].children.entry(character).or_insert(unused);
            if node == unused {
                self.0.push(Node {
                    children: BTreeMap::new(),
                    ending_here: None,
                    first_through: value,
                });
            }
        }
        self.0[node].ending_here = Some(value);
    }

    pub fn get(&self, key: &str) -> Option<usize> {
        self.ending_at(
            key.chars()
                .try_fold(Self::ROOT, |node, character| self.step(node, character))?,
        )
    }

    pub fn step(&self, node: usize, character: char) -> Option<usize> {
        self.0[node].children.get(&character).copied()
    }

    pub fn ending_at(&self, node: usize) -> Option<usize> {
        self.0[node].ending_here
    }

    /// The value of the earliest key that starts with the way to this node.
    pub fn first_through(&self, node: usize) -> usize {
        self.0[node].first_through
    }
}
