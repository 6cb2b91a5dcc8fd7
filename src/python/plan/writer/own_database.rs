//! What a test that makes its own database needs beyond the usual fixtures and patches.

use super::{AsyncPlugin, Doc, Writer};

impl Writer<'_> {
    /// Like [`Self::own_fixture`], for one that awaits and yields a value.
    pub fn own_async_fixture(&mut self, wanted: &str, write: impl FnOnce(&mut Self)) -> String {
        let name = self.fresh(wanted);
        let outer = std::mem::take(&mut self.fixtures);
        let body = self.aside(1, write);
        let parameters = std::mem::replace(&mut self.fixtures, outer);
        let decorator = match self.style().async_plugin {
            _ if self.is_test_case() => self.named("contextlib", "asynccontextmanager"),
            Some(AsyncPlugin::Asyncio) => self.module("pytest_asyncio") + ".fixture",
            _ => self.module("pytest") + ".fixture",
        };
        self.helper(|writer| {
            writer.line(format!("@{decorator}"));
            writer.open(Doc::call(
                format!("async def {name}"),
                parameters.iter().map(Doc::from).collect(),
            ));
            writer.body.extend(body);
        });
        if !self.is_test_case() {
            return self.fixture(&name);
        }
        let value = self.fresh("session");
        self.open(format!("async with {name}() as {value}"));
        value
    }

    /// Like [`Self::patch`], where the new value is as real as the old.
    pub fn replace(&mut self, target: &str, value: &str) {
        let had_stand_in = self.has_stand_in;
        self.patch(target, value);
        self.has_stand_in = had_stand_in;
    }
}
