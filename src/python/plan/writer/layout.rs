//! Breaks expressions over lines the way ruff and black do, so that their check passes unchanged.

#[derive(Debug, Clone)]
pub enum Doc {
    Text(String),
    /// `open` holds everything up to and including the opening bracket.
    Brackets {
        open: String,
        items: Vec<Doc>,
        close: String,
        shape: Shape,
    },
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Shape {
    /// Tries all its items on one indented line before giving each its own.
    Arguments,
    Collection,
    Tuple,
}

const INDENT: &str = "    ";

impl<T: Into<String>> From<T> for Doc {
    fn from(text: T) -> Self {
        Self::Text(text.into())
    }
}

impl Doc {
    pub fn call(callee: impl AsRef<str>, items: Vec<Doc>) -> Self {
        Self::Brackets {
            open: format!("{}(", callee.as_ref()),
            items,
            close: ")".into(),
            shape: Shape::Arguments,
        }
    }

    pub fn collection(brackets: &str, items: Vec<Doc>) -> Self {
        let shape = if brackets == "()" {
            Shape::Tuple
        } else {
            Shape::Collection
        };
        Self::Brackets {
            open: brackets[..1].into(),
            items,
            close: brackets[1..].into(),
            shape,
        }
    }

    pub fn after(mut self, prefix: &str) -> Self {
        let (Self::Text(start) | Self::Brackets { open: start, .. }) = &mut self;
        start.insert_str(0, prefix);
        self
    }

    pub fn before(mut self, suffix: &str) -> Self {
        let (Self::Text(end) | Self::Brackets { close: end, .. }) = &mut self;
        end.push_str(suffix);
        self
    }

    pub fn has_items(&self) -> bool {
        matches!(self, Self::Brackets { items, .. } if !items.is_empty())
    }

    pub fn flat(&self) -> String {
        match self {
            Self::Text(text) => text.clone(),
            Self::Brackets {
                open,
                items,
                close,
                shape,
            } => {
                let comma = if *shape == Shape::Tuple && items.len() == 1 {
                    ","
                } else {
                    ""
                };
                format!("{open}{}{comma}{close}", joined(items))
            }
        }
    }

    pub fn lines(&self, depth: usize, width: usize) -> Vec<String> {
        let indent = INDENT.repeat(depth);
        let fits = |line: &str| line.chars().count() <= width;
        let flat = format!("{indent}{}", self.flat());
        let Self::Brackets {
            open,
            items,
            close,
            shape,
        } = self
        else {
            return vec![flat];
        };
        if fits(&flat) || items.is_empty() {
            return vec![flat];
        }
        let together = format!("{indent}{INDENT}{}", joined(items));
        let mut lines = vec![format!("{indent}{open}")];
        match (&items[..], shape) {
            (_, Shape::Arguments) if fits(&together) => lines.push(together),
            ([only], Shape::Arguments | Shape::Collection) => {
                lines.extend(only.lines(depth + 1, width))
            }
            _ => lines.extend(
                items
                    .iter()
                    .flat_map(|item| item.clone().before(",").lines(depth + 1, width)),
            ),
        }
        lines.push(format!("{indent}{close}"));
        lines
    }
}

fn joined(items: &[Doc]) -> String {
    items.iter().map(Doc::flat).collect::<Vec<_>>().join(", ")
}
