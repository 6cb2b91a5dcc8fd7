//! Finds a set of wheels for the wishes, giving way a step at a time where uv finds none.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;
use std::sync::LazyLock;
use std::time::Duration;

use pep440_rs::VersionSpecifiers;
use regex::Regex;
use serde::{Deserialize, Serialize};

use super::base::Base;
use super::index::Indexes;
use super::uv::Pins;
use super::wanted::Wanted;
use super::{Workshop, source_build, unavailable};
use crate::python::project::Requirement;
use crate::support::digest::sha256;
use crate::support::text::shorten;

const MAX_ATTEMPTS: usize = 100;
const MAX_BUILDS: usize = 20;
/// How long open ranges keep their versions.
const LIFETIME: Duration = Duration::from_secs(14 * 24 * 3600);
/// Packages that need a compiler, and the same code as a wheel.
const BINARY_TWINS: [(&str, &str); 2] = [
    ("psycopg2", "psycopg2-binary"),
    ("psycopg-c", "psycopg-binary"),
];

static WITHOUT_WHEEL: LazyLock<Regex> = LazyLock::new(|| {
    Regex::new(r"Wheels are required for `([a-z0-9-]+)`|([a-z0-9-]+)(?:[\[{=<>]\S*)? ha(?:s|ve) no (?:usable )?wheels")
        .expect("valid")
});
static MISSING: LazyLock<Regex> = LazyLock::new(|| {
    Regex::new(
        r"([a-z0-9-]+) was not found in|there (?:is no version|are no versions) of ([a-z0-9-]+)",
    )
    .expect("valid")
});

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Resolution {
    pub pins: Pins,
    /// The wheels that were built from source, and those that the repository holds.
    pub built: Vec<PathBuf>,
    /// With the reason.
    pub left_out: BTreeMap<String, String>,
}

impl Resolution {
    pub(super) async fn of(
        workshop: &Workshop<'_>,
        base: &Base,
        wanted: &Wanted,
    ) -> anyhow::Result<Self> {
        let key = key(workshop, base, wanted);
        let cached = || {
            workshop
                .cache
                .get::<Self>(&key, LIFETIME)
                .filter(|old| old.built.iter().all(|wheel| wheel.is_file()))
        };
        if let Some(resolution) = cached() {
            return Ok(resolution);
        }
        workshop.progress.step("resolving packages");
        let _turn = workshop.cache.turn(&key).await?;
        if let Some(resolution) = cached() {
            return Ok(resolution);
        }
        let mut search = Search {
            workshop,
            base,
            wanted: wanted.clone(),
            found: Self::default(),
            tried: BTreeSet::new(),
        };
        search.run().await?;
        workshop.cache.put(&key, &search.found)?;
        Ok(search.found)
    }

    /// For one that proved useless, so that the next run asks the index again.
    pub(super) fn forget(workshop: &Workshop<'_>, base: &Base, wanted: &Wanted) {
        workshop.cache.forget(&key(workshop, base, wanted));
    }
}

fn key(workshop: &Workshop<'_>, base: &Base, wanted: &Wanted) -> String {
    format!(
        "resolution {} {} {}",
        base.image.id,
        Indexes::fingerprint(workshop.settings),
        wanted.fingerprint()
    )
}

struct Search<'a> {
    workshop: &'a Workshop<'a>,
    base: &'a Base,
    wanted: Wanted,
    found: Resolution,
    /// The packages whose build has been tried.
    tried: BTreeSet<String>,
}

impl Search<'_> {
    async fn run(&mut self) -> anyhow::Result<()> {
        for name in self.wanted.unobtainable.clone() {
            self.leave_out(
                &name,
                "the repository takes it from an address, and crashcase fetches only from indexes",
            );
        }
        let uv = self.workshop.uv().await?;
        for (name, host) in self.wanted.own_indexes.clone() {
            if !self.wanted.excluded.contains(&name) && !uv.indexes.has_own(&name, &host).await? {
                self.leave_out(
                    &name,
                    &format!("the repository takes it from {host}, and no private index has it"),
                );
            }
        }
        for (file, content) in &self.wanted.wheels {
            let path = self
                .workshop
                .cache
                .folder("wheels")
                .join(sha256(content))
                .join(file);
            self.workshop.cache.write(&path, content)?;
            self.found.built.push(path);
        }
        let mut explanation = String::new();
        for _ in 0..MAX_ATTEMPTS {
            match uv
                .resolve(&self.base.facts, &self.wanted, &self.found.built)
                .await?
            {
                Ok(pins) if self.completes_psycopg(&pins) => continue,
                Ok(pins) => {
                    self.found.pins = pins;
                    return Ok(());
                }
                Err(text) => explanation = text,
            }
            tracing::debug!(explanation, "uv found no solution");
            if let Some(name) = self.culprit(&WITHOUT_WHEEL, &explanation) {
                self.do_without_wheel(&name, &explanation).await?;
            } else if let Some(name) = self.culprit(&MISSING, &explanation) {
                if !self.loosen(&name) {
                    self.leave_out(&name, &cause_in(&explanation));
                }
            } else if !self.settle_conflict(&explanation) {
                break;
            }
        }
        Err(unavailable(
            format!(
                "the packages cannot be installed together for {}: {}",
                self.base.runtime(),
                cause_in(&explanation)
            ),
            "correct the requirements, or choose the `dependency_files` or `python` in crashcase.toml",
        ))
    }

    fn culprit(&self, pattern: &Regex, explanation: &str) -> Option<String> {
        let names = pattern
            .captures_iter(explanation)
            .filter_map(|found| Some(found.get(1).or(found.get(2))?.as_str()));
        names
            .map(String::from)
            .find(|name| !self.wanted.excluded.contains(name))
    }

    /// Plain psycopg has a wheel, but loads a system library that only its binary twin brings along.
    fn completes_psycopg(&mut self, pins: &Pins) -> bool {
        let twin = "psycopg-binary";
        // The twin of another version does not fit, and one that stands in for `psycopg-c` has no version yet.
        let lacking = pins
            .get("psycopg")
            .filter(|version| pins.get(twin) != Some(version));
        let added = lacking
            .map(|version| format!("{twin}=={version}"))
            .filter(|line| self.tried.insert(line.clone()));
        added
            .and_then(|line| line.parse().ok())
            .map(|requirement| self.wanted.welcome.push(requirement))
            .is_some()
    }

    async fn do_without_wheel(&mut self, name: &str, explanation: &str) -> anyhow::Result<()> {
        if let Some((_, twin)) = BINARY_TWINS.iter().find(|(source, _)| *source == name) {
            let versions = self
                .wanted
                .wanted()
                .find(|wanted| wanted.name == name)
                .map(|wanted| wanted.versions.clone());
            let versions = versions.unwrap_or_else(VersionSpecifiers::empty);
            self.wanted.welcome.push(Requirement {
                versions,
                ..Requirement::named(twin)
            });
            let preferred = self.wanted.preferred.get(name).cloned().unwrap_or_default();
            self.wanted
                .preferred
                .entry((*twin).into())
                .or_insert(preferred);
            self.wanted.excluded.insert(name.to_owned());
            self.tried.insert((*twin).into());
            return Ok(());
        }
        let mut reason = "it has no wheel".to_owned();
        if self.tried.len() < MAX_BUILDS && self.tried.insert(name.to_owned()) {
            match source_build::wheel(self.workshop, self.base, &self.wanted, name, explanation)
                .await?
            {
                Ok(wheel) => {
                    self.found.built.push(wheel);
                    return Ok(());
                }
                Err(failure) => reason = format!("it has no wheel, and {failure}"),
            }
        }
        if !self.loosen(name) {
            self.leave_out(name, &reason);
        }
        Ok(())
    }

    /// Drops the demands on a package's version that the service itself does not make. Whether there were any.
    fn loosen(&mut self, name: &str) -> bool {
        let ranges = self
            .wanted
            .welcome
            .iter_mut()
            .filter(|wanted| wanted.name == name && !wanted.versions.is_empty());
        self.wanted.pins.remove(name).is_some()
            || ranges
                .map(|wanted| wanted.versions = VersionSpecifiers::empty())
                .count()
                > 0
    }

    fn leave_out(&mut self, name: &str, reason: &str) {
        self.wanted.excluded.insert(name.to_owned());
        self.found
            .left_out
            .insert(name.to_owned(), reason.to_owned());
    }

    /// Gives up the least binding wish that has a part in a conflict. Whether there was one.
    fn settle_conflict(&mut self, explanation: &str) -> bool {
        let words: BTreeSet<&str> = explanation
            .split(|c: char| !c.is_ascii_alphanumeric() && c != '-')
            .collect();
        let pins = self.wanted.pins.len();
        self.wanted
            .pins
            .retain(|name, _| !words.contains(name.as_str()));
        if self.wanted.pins.len() < pins {
            return true;
        }
        let involved = self
            .wanted
            .welcome
            .iter()
            .map(|wanted| wanted.name.clone())
            .filter(|name| words.contains(name.as_str()));
        let involved: Vec<_> = involved.collect();
        if involved.iter().any(|name| self.loosen(name)) {
            return true;
        }
        if let Some(name) = involved.first() {
            self.wanted.welcome.retain(|wanted| wanted.name != *name);
            if !self.wanted.requires(name) {
                self.found
                    .left_out
                    .insert(name.clone(), cause_in(explanation));
            }
            return true;
        }
        // A frozen list that contradicts its packages' own ranges is still what runs in production.
        !std::mem::replace(&mut self.wanted.insists, true)
    }
}

fn cause_in(explanation: &str) -> String {
    shorten(
        explanation
            .find("Because")
            .map_or(explanation, |start| &explanation[start..]),
        500,
    )
}
