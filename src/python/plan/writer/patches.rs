//! Changes that last for one test: through pytest's fixtures, or in a `TestCase` through `unittest.mock`.

use super::{Doc, Writer};
use crate::python::syntax::literal::Literal;

fn quoted(text: &str) -> Doc {
    Literal::str(text).to_string().into()
}

impl Writer<'_> {
    /// Replaces what a dotted name means.
    pub fn patch(&mut self, target: &str, value: impl Into<Doc>) {
        self.has_stand_in = true;
        self.change("setattr", "patch", vec![quoted(target), value.into()]);
    }

    /// Likewise, whether or not the target exists.
    pub fn patch_softly(&mut self, target: &str, value: Doc) {
        let softly = if self.is_test_case() {
            "create=True"
        } else {
            "raising=False"
        };
        self.change(
            "setattr",
            "patch",
            vec![quoted(target), value, softly.into()],
        );
    }

    pub fn set_attribute(&mut self, owner: &str, name: &str, value: impl Into<Doc>) {
        self.change(
            "setattr",
            "patch.object",
            vec![owner.into(), quoted(name), value.into()],
        );
    }

    /// `key` is an expression.
    pub fn set_item(&mut self, owner: &str, key: &str, value: impl Into<Doc>) {
        let arguments = match self.is_test_case() {
            true => vec![
                owner.into(),
                Doc::collection("{}", vec![value.into().after(&format!("{key}: "))]),
            ],
            false => vec![owner.into(), key.into(), value.into()],
        };
        self.change("setitem", "patch.dict", arguments);
    }

    pub fn set_variable(&mut self, name: &str, value: Doc) {
        if self.is_test_case() {
            let environ = self.module("os") + ".environ";
            return self.set_item(&environ, &quoted(name).flat(), value);
        }
        self.change("setenv", "", vec![quoted(name), value]);
    }

    fn change(&mut self, of_monkeypatch: &str, of_mock: &str, arguments: Vec<Doc>) {
        if self.is_test_case() {
            let mock = self.named("unittest", "mock");
            self.open(Doc::call(format!("with {mock}.{of_mock}"), arguments));
        } else {
            let monkeypatch = self.fixture("monkeypatch");
            self.line(Doc::call(
                format!("{monkeypatch}.{of_monkeypatch}"),
                arguments,
            ));
        }
    }

    pub fn on_exit(&mut self, callable: &str) {
        let register = if self.is_test_case() {
            "self.addCleanup".into()
        } else {
            self.fixture("request") + ".addfinalizer"
        };
        self.line(format!("{register}({callable})"));
    }

    /// A `pathlib.Path`.
    pub fn temporary_folder(&mut self) -> String {
        if !self.is_test_case() {
            return self.fixture("tmp_path");
        }
        self.once("temporary folder", |writer| {
            let (tempfile, path) = (writer.module("tempfile"), writer.named("pathlib", "Path"));
            let folder = writer.bind("folder", format!("{tempfile}.TemporaryDirectory()").into());
            writer.on_exit(&format!("{folder}.cleanup"));
            writer.line(format!("tmp_path = {path}({folder}.name)"));
            "tmp_path".to_owned()
        })
    }
}
