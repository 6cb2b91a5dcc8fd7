//! An expression or a statement, on one line. Ruff's formatter breaks the finished file.

#[derive(Debug, Clone)]
pub struct Doc {
    text: String,
    /// It is a call or a collection with something inside.
    has_items: bool,
}

impl<T: Into<String>> From<T> for Doc {
    fn from(text: T) -> Self {
        Self {
            text: text.into(),
            has_items: false,
        }
    }
}

impl Doc {
    pub fn call(callee: impl AsRef<str>, items: Vec<Doc>) -> Self {
        Self::around(&format!("{}(", callee.as_ref()), &items, ")")
    }

    pub fn collection(brackets: &str, items: Vec<Doc>) -> Self {
        let (open, close) = brackets.split_at(1);
        let is_single_tuple = brackets == "()" && items.len() == 1;
        Self::around(open, &items, if is_single_tuple { ",)" } else { close })
    }

    fn around(open: &str, items: &[Doc], close: &str) -> Self {
        let inside: Vec<&str> = items.iter().map(|item| item.text.as_str()).collect();
        Self {
            text: format!("{open}{}{close}", inside.join(", ")),
            has_items: !items.is_empty(),
        }
    }

    pub fn after(mut self, prefix: &str) -> Self {
        self.text.insert_str(0, prefix);
        self
    }

    pub fn before(mut self, suffix: &str) -> Self {
        self.text.push_str(suffix);
        self
    }

    pub fn has_items(&self) -> bool {
        self.has_items
    }

    pub fn flat(&self) -> String {
        self.text.clone()
    }

    pub fn indented(&self, depth: usize) -> String {
        "    ".repeat(depth) + &self.text
    }
}
