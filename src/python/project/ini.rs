//! The INI dialect of `setup.cfg`, `tox.ini` and `pytest.ini`, where an indented line continues a value.

use std::collections::BTreeMap;

#[derive(Debug, Default, PartialEq)]
pub struct Ini(BTreeMap<String, BTreeMap<String, String>>);

impl Ini {
    /// Lines that mean nothing are passed over.
    pub fn parse(text: &str) -> Self {
        let mut sections = BTreeMap::<String, BTreeMap<String, String>>::new();
        let mut section = String::new();
        let mut open_key: Option<(String, usize)> = None;
        for line in text.lines() {
            let (content, indent) = (line.trim(), line.len() - line.trim_start().len());
            if content.is_empty() || content.starts_with(['#', ';']) {
                continue;
            }
            if let Some((key, _)) = open_key
                .as_ref()
                .filter(|(_, key_indent)| indent > *key_indent)
            {
                let value = sections
                    .entry(section.clone())
                    .or_default()
                    .entry(key.clone())
                    .or_default();
                value.push('\n');
                value.push_str(content);
            } else if let Some((name, _)) = content
                .strip_prefix('[')
                .and_then(|rest| rest.split_once(']'))
            {
                section = name.trim().to_owned();
                sections.entry(section.clone()).or_default();
                open_key = None;
            } else if let Some((key, value)) = content.split_once(['=', ':']) {
                let key = key.trim().replace('-', "_");
                sections
                    .entry(section.clone())
                    .or_default()
                    .insert(key.clone(), value.trim().to_owned());
                open_key = Some((key, indent));
            }
        }
        Self(sections)
    }

    pub fn sections(&self) -> impl Iterator<Item = &str> {
        self.0.keys().map(String::as_str)
    }

    pub fn section(&self, name: &str) -> Option<&BTreeMap<String, String>> {
        self.0.get(name)
    }

    pub fn get(&self, section: &str, key: &str) -> Option<&str> {
        self.section(section)?.get(key).map(|value| value.trim())
    }
}
