//! Where a setting is kept, and how a test changes it there.

use crate::python::adapters::web::{App, flask};
use crate::python::plan::writer::{Doc, Writer};
use crate::python::plan::{Edit, Node, Part, Plan};
use crate::python::render::inline;
use crate::python::syntax::Symbol;
use crate::python::syntax::literal::Literal;

/// Where a setting is kept. As a part, its one child is the value that it gets.
#[derive(Debug, Clone)]
pub enum Place {
    Variable(String),
    /// Of a settings object.
    Attribute(Symbol, String),
    /// Of a module.
    Global(String, String),
    Config(App, String),
}

impl Place {
    pub fn name(&self) -> &str {
        let (Self::Variable(name)
        | Self::Attribute(_, name)
        | Self::Global(_, name)
        | Self::Config(_, name)) = self;
        name
    }

    pub fn set(&self, plan: &Plan, value: Node) -> Edit {
        let is_text = value
            .literal()
            .is_none_or(|literal| literal.as_str().is_some());
        let value = if matches!(self, Self::Variable(_)) && !is_text {
            Node::str(inline(&value)).derived_from(&value)
        } else {
            value
        };
        let node = Node::of(self.clone(), vec![value.required().keyword(self.name())]);
        match plan
            .parts::<Self>()
            .into_iter()
            .find(|(.., known)| known.name() == self.name())
        {
            Some((path, ..)) => Edit::Replace(path, node),
            None => Edit::arrange(node),
        }
    }
}

impl Part for Place {
    fn write(&self, node: &Node, writer: &mut Writer) -> Option<Doc> {
        let value = writer.expression(node.children.first()?);
        match self {
            Self::Variable(name) => writer.set_variable(name, value),
            Self::Attribute(owner, name)
                if owner.module == "django.conf" && writer.is_test_case() =>
            {
                let overriding = writer.named("django.test", "override_settings");
                writer.open(Doc::call(
                    format!("with {overriding}"),
                    vec![value.after(&format!("{name}="))],
                ));
            }
            Self::Attribute(owner, name) => {
                let owner = writer.name(owner);
                writer.set_attribute(&owner, name, value);
            }
            Self::Config(app, name) => {
                let config = format!("{}.config", flask::serving(app, writer));
                writer.set_item(&config, &Literal::str(name).to_string(), value);
            }
            Self::Global(module, name) => writer.patch(&format!("{module}.{name}"), value),
        }
        None
    }

    fn label(&self) -> String {
        format!("`{}` set", self.name())
    }

    /// Variables come before the application that reads them.
    fn rank(&self) -> u8 {
        if matches!(self, Self::Variable(_)) {
            1
        } else {
            5
        }
    }
}
