//! Gathers what a project depends on from all the files that say so.

use std::collections::{BTreeMap, BTreeSet};

use super::commands::Wanted;
use super::dependencies::{Dependencies, Manifest, Role};
use super::files::{self, join, name_of, parent_of};
use super::overrides::Overrides;
use super::requirement::{Requirement, normalized, without_addresses};
use super::requirements_file::{self, Line};
use super::{ProjectError, distribution, layout, locks};
use crate::repository::Snapshot;

const MAX_REQUIREMENTS: usize = 10_000;
const MAX_FILES: usize = 200;
/// Where teams keep requirements files that are not beside the code.
const SIDE_FOLDERS: [&str; 8] = [
    "deploy",
    "deployment",
    "docker",
    "config",
    "conf",
    "deps",
    "reqs",
    "pip",
];

const MANIFESTS: [&str; 4] = ["pyproject.toml", "setup.cfg", "setup.py", "Pipfile"];

/// The dependencies of the project in `home`, and notes on what was passed over.
pub(super) fn read(
    snapshot: &Snapshot,
    home: &str,
    overrides: &Overrides,
    wanted: &Wanted,
) -> Result<(Dependencies, Vec<String>), ProjectError> {
    let mut reader = Reader {
        snapshot,
        wanted,
        found: Dependencies::default(),
        notes: Vec::new(),
        seen: BTreeSet::new(),
    };
    if let Some(paths) = &overrides.dependency_files {
        for path in paths {
            let role = Role::of_file(path);
            reader.file(
                path,
                if role == Role::Optional {
                    Role::Runtime
                } else {
                    role
                },
            )?;
        }
    } else {
        // The nearest folder that declares anything speaks for the project. Those above add tools and locks.
        let mut role = Role::Runtime;
        for folder in files::upward(home) {
            reader.folder(folder, role)?;
            if reader
                .found
                .requirements
                .iter()
                .any(|(_, role)| *role == Role::Runtime)
            {
                role = Role::Development;
            }
        }
        reader.wanted_by_tests()?;
    }
    if let Some((file, packages)) = &overrides.packages {
        reader.found.requirements.extend(
            packages
                .iter()
                .map(|package| (package.clone(), Role::Runtime)),
        );
        reader.used(file);
    }
    reader.follow_local_projects()?;
    Ok((reader.found, reader.notes))
}

/// The requirements files in a folder and in its `requirements/`. A `.in` file yields to the `.txt` compiled from it.
pub(super) fn requirements_files<'a>(snapshot: &'a Snapshot, folder: &str) -> Vec<&'a str> {
    let mut paths = files::directly_in(snapshot, folder);
    paths.retain(|path| {
        name_of(path).to_ascii_lowercase().contains("requirement")
            || name_of(path) == "constraints.txt"
    });
    paths.extend(files::directly_in(snapshot, &join(folder, "requirements")));
    paths.retain(|path| match path.rsplit_once('.') {
        Some((stem, "in")) => !snapshot.files.contains_key(&format!("{stem}.txt")),
        Some((stem, "txt" | "pip" | "lock")) => !name_of(stem)
            .split(['-', '_', '.'])
            .any(|word| ["apt", "system", "os", "README"].contains(&word)),
        _ => false,
    });
    paths
}

struct Reader<'a> {
    snapshot: &'a Snapshot,
    wanted: &'a Wanted,
    found: Dependencies,
    notes: Vec<String>,
    seen: BTreeSet<(String, Role)>,
}

impl Reader<'_> {
    /// With `Role::Development`, takes only what the folder declares for tests.
    fn folder(&mut self, folder: &str, role: Role) -> Result<(), ProjectError> {
        let is_own = role == Role::Runtime;
        for name in MANIFESTS {
            let path = join(folder, name);
            let manifest = Manifest::read(self.snapshot, &path);
            let Some(manifest) = self.unless_dispensable(manifest, role)?.flatten() else {
                continue;
            };
            if is_own {
                self.whole_manifest(&path, &manifest)?;
            } else {
                // A workspace's root speaks for its members.
                self.notes
                    .extend(self.found.add_uv_tables(self.snapshot, &path, &manifest));

                self.groups(&path, &manifest, |group| {
                    Some(Role::of_group(group)).filter(|of| *of == role)
                })?;
            }
        }
        let mut paths = requirements_files(self.snapshot, folder);
        if is_own && paths.is_empty() && self.found.files.is_empty() {
            paths = SIDE_FOLDERS
                .iter()
                .flat_map(|side| requirements_files(self.snapshot, &join(folder, side)))
                .collect();
        }
        let has_runtime = self
            .found
            .requirements
            .iter()
            .any(|(_, role)| *role == Role::Runtime)
            || paths
                .iter()
                .any(|path| Role::of_file(path) == Role::Runtime);
        for path in paths {
            match Role::of_file(path) {
                Role::Optional if is_own && !has_runtime => self.file(path, Role::Development)?,
                of_file if is_own || of_file == role => self.file(path, of_file)?,
                _ => {}
            }
        }
        if is_own {
            for path in ["tests", "test"]
                .iter()
                .flat_map(|tests| requirements_files(self.snapshot, &join(folder, tests)))
            {
                self.file(path, Role::Development)?;
            }
        }
        if self.found.locked.is_empty() {
            for name in locks::FILES
                .into_iter()
                .filter(|name| files::has(self.snapshot, folder, name))
            {
                self.file(&join(folder, name), role)?;
            }
        }
        Ok(())
    }

    fn file(&mut self, path: &str, role: Role) -> Result<(), ProjectError> {
        if !self.seen.insert((path.to_owned(), role)) {
            return Ok(());
        }
        if self.seen.len() > MAX_FILES {
            return Err(ProjectError::new(
                path,
                format!("is one of more than {MAX_FILES} dependency files"),
            ));
        }
        if let Some(manifest) = Manifest::read(self.snapshot, path)? {
            return self.whole_manifest(path, &manifest);
        }
        let text = files::text(self.snapshot, path)?
            .ok_or_else(|| ProjectError::new(path, "is not in the repository"))?;
        self.used(path);
        if locks::FILES.contains(&name_of(path)) {
            return self.lock(path, &text, role);
        }
        for (number, line) in requirements_file::parse(&text) {
            self.line(path, &format!("line {number}"), line, role)?;
        }
        Ok(())
    }

    fn lock(&mut self, path: &str, text: &str, role: Role) -> Result<(), ProjectError> {
        let stands_alone = role == Role::Runtime && self.found.requirements.is_empty();
        for package in self
            .unless_dispensable(locks::read(path, text), role)?
            .unwrap_or_default()
        {
            if stands_alone {
                self.found
                    .requirements
                    .push((package.requirement.clone(), package.role));
            }
            self.found
                .locked
                .entry(package.requirement.name)
                .or_default()
                .insert(package.version);
        }
        Ok(())
    }

    fn whole_manifest(&mut self, path: &str, manifest: &Manifest) -> Result<(), ProjectError> {
        self.provide(path, manifest);
        self.notes
            .extend(self.found.add_uv_tables(self.snapshot, path, manifest));
        if manifest.declares {
            self.used(path);
        }
        if self.found.requires_python.is_none() {
            self.found.requires_python = manifest
                .requires_python
                .clone()
                .map(|range| (range, path.to_owned()));
        }
        for line in &manifest.constraints {
            self.line(
                path,
                "a constraint",
                requirements_file::parse_line(line),
                Role::Constraint,
            )?;
        }
        let named = &self.wanted.groups;
        let is_named = |group: &str| {
            named.iter().any(|name| {
                name == "*" && !group.contains("doc") || normalized(name).as_deref() == Some(group)
            })
        };
        self.groups(path, manifest, |group| match group {
            "" => Some(Role::Runtime),
            _ if is_named(group) => Some(Role::Development),
            _ => Some(Role::of_group(group)),
        })
    }

    /// What tox, nox or CI installs besides. Their versions are often one corner of a matrix, so the project's own win.
    fn wanted_by_tests(&mut self) -> Result<(), ProjectError> {
        let wanted = self.wanted;
        for path in wanted
            .files
            .iter()
            .filter(|path| Role::of_file(path) != Role::Constraint)
        {
            if !self.seen.contains(&(path.clone(), Role::Runtime)) {
                self.file(path, Role::Development)?;
            }
        }
        for package in wanted
            .packages
            .iter()
            .filter_map(|line| line.parse::<Requirement>().ok())
        {
            let is_declared = |(known, role): &(Requirement, Role)| {
                known.name == package.name && *role < Role::Optional
            };
            if !package.from_url && !self.found.requirements.iter().any(is_declared) {
                self.found.requirements.push((package, Role::Development));
            }
        }
        Ok(())
    }

    fn groups(
        &mut self,
        path: &str,
        manifest: &Manifest,
        role_of: impl Fn(&str) -> Option<Role>,
    ) -> Result<(), ProjectError> {
        for (group, lines) in &manifest.groups {
            let Some(role) = role_of(group) else { continue };
            if lines.is_empty() || !self.seen.insert((format!("{path}[{group}]"), role)) {
                continue;
            }
            self.used(path);
            let place = if group.is_empty() {
                "its dependencies".to_owned()
            } else {
                format!("`{group}`")
            };
            for line in lines {
                self.line(
                    path,
                    &place,
                    requirements_file::parse_line(line.trim()),
                    role,
                )?;
            }
        }
        Ok(())
    }

    fn line(
        &mut self,
        path: &str,
        place: &str,
        line: Result<Line, String>,
        role: Role,
    ) -> Result<(), ProjectError> {
        let fault = |problem: String| {
            ProjectError::new(path, format!("cannot be used at {place}: {problem}"))
        };
        let snapshot = self.snapshot;
        let existing = |written: &str| {
            let found = files::resolve(parent_of(path), written)
                .filter(|path| snapshot.files.contains_key(path));
            found.ok_or_else(|| {
                fault(format!(
                    "`{}` is not a file in the repository",
                    without_addresses(written)
                ))
            })
        };
        if self.found.requirements.len() >= MAX_REQUIREMENTS {
            return Err(fault(format!(
                "there are more than {MAX_REQUIREMENTS} requirements"
            )));
        }
        let outcome = line.map_err(fault).and_then(|line| match line {
            Line::Include(written) => self.file(&existing(&written)?, role),
            Line::Constraints(written) => self.file(&existing(&written)?, Role::Constraint),
            // pip takes these from where it is run, which is the file's folder or one above it.
            Line::Folder {
                path: written,
                extras,
            } => files::upward(parent_of(path))
                .filter_map(|base| files::resolve(base, &written))
                .find(|folder| {
                    MANIFESTS
                        .iter()
                        .any(|name| files::has(snapshot, folder, name))
                })
                .ok_or_else(|| {
                    fault(format!(
                        "`{}` is not a project in the repository",
                        without_addresses(&written)
                    ))
                })
                .and_then(|folder| self.local_project(&folder, &extras, role))
                .or_else(|error| {
                    self.unless_dispensable::<()>(Err(error), Role::Optional)
                        .map(drop)
                }),
            Line::Package(requirement) => {
                self.found.requirements.push((requirement, role));
                Ok(())
            }
            Line::Ignored(reason) => {
                self.notes.push(format!("`{path}`, {place}: {reason}"));
                Ok(())
            }
        });
        self.unless_dispensable(outcome, role).map(drop)
    }

    /// A fault in what the service does not need to run is only noted.
    fn unless_dispensable<T>(
        &mut self,
        result: Result<T, ProjectError>,
        role: Role,
    ) -> Result<Option<T>, ProjectError> {
        match result {
            Err(error) if role != Role::Runtime => {
                self.notes.push(error.to_string());
                Ok(None)
            }
            other => other.map(Some),
        }
    }

    fn local_project(
        &mut self,
        folder: &str,
        extras: &[String],
        role: Role,
    ) -> Result<(), ProjectError> {
        if !self.found.local_folders.iter().any(|known| known == folder) {
            self.found.local_folders.push(folder.to_owned());
        }
        for path in MANIFESTS.map(|name| join(folder, name)) {
            let Some(manifest) = Manifest::read(self.snapshot, &path)? else {
                continue;
            };
            self.provide(&path, &manifest);
            let is_wanted =
                |group: &str| group.is_empty() || extras.iter().any(|extra| extra == group);
            self.groups(&path, &manifest, |group| is_wanted(group).then_some(role))?;
        }
        Ok(())
    }

    /// A requirement that names one of the repository's own projects, as in a workspace, is met by that project.
    fn follow_local_projects(&mut self) -> Result<(), ProjectError> {
        let snapshot = self.snapshot;
        let manifests = snapshot
            .files
            .keys()
            .filter(|path| MANIFESTS.iter().any(|name| path.ends_with(name)));
        let folders: BTreeMap<String, &str> = manifests
            .filter(|path| layout::may_be_home(parent_of(path)))
            .filter_map(|path| {
                Some((
                    normalized(&Manifest::read(snapshot, path).ok()??.name?)?,
                    parent_of(path),
                ))
            })
            .collect();
        let mut next = 0;
        while let Some((requirement, role)) = self.found.requirements.get(next).cloned() {
            next += 1;
            let Some(folder) = folders
                .get(&requirement.name)
                .filter(|_| role != Role::Constraint)
            else {
                continue;
            };
            // A service may merely be named after a package that it uses, as `celery` workers are.
            let module = requirement.name.replace('-', "_");
            let has_code = [join(folder, "src"), folder.to_string()]
                .iter()
                .any(|root| files::has_module(snapshot, root, &module));
            if has_code
                || requirement.versions.is_empty()
                || self.found.provided.contains(&requirement.name)
            {
                self.local_project(folder, &requirement.extras, role)?;
            }
        }
        Ok(())
    }

    fn provide(&mut self, path: &str, manifest: &Manifest) {
        if let Some(name) = manifest.name.as_deref().and_then(normalized) {
            let parsed =
                |version: String| Some(version.parse::<pep440_rs::Version>().ok()?.to_string());
            let stated = || {
                distribution::stated_version(self.snapshot, parent_of(path), &name).and_then(parsed)
            };
            let version = manifest.version.clone().and_then(parsed).or_else(stated);
            let known = self.found.installable.entry(name.clone()).or_default();
            known.version = known.version.take().or(version);
            known.entry_points.extend(manifest.entry_points.clone());
            self.found.provided.insert(name);
        }
    }

    fn used(&mut self, path: &str) {
        if !self.found.files.iter().any(|known| known == path) {
            self.found.files.push(path.to_owned());
        }
    }
}
