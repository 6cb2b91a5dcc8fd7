"""The list of projects, and the side that each is on."""

import hashlib
import re
import tomllib
from dataclasses import dataclass, field
from pathlib import Path

WORKING, UNTOUCHED = "working", "untouched"
LIBRARY, APPLICATION = "library", "application"


@dataclass(frozen=True)
class Project:
    """One table of projects.toml, whose head explains the fields."""

    name: str
    kind: str
    version: str
    framework: str = "none"
    extras: list[str] = field(default_factory=list)
    requires: list[str] = field(default_factory=list)
    pytest: list[str] = field(default_factory=list)
    commands: list[str] = field(default_factory=list)
    files: dict[str, str] = field(default_factory=dict)
    seconds: int = 0
    as_of: str = ""

    @property
    def side(self) -> str:
        digest = hashlib.sha256(canonical(self.name).encode()).hexdigest()
        return UNTOUCHED if int(digest, 16) % 3 == 0 else WORKING

    @property
    def requirement(self) -> str:
        extras = f"[{','.join(self.extras)}]" if self.extras else ""
        return f"{self.name}{extras}=={self.version}"

    @property
    def added_files(self) -> dict[str, str]:
        """What an application's repository has beyond its source distribution."""
        if self.kind == LIBRARY:
            return {}
        return {"requirements-test.txt": "\n".join(["pytest", *self.requires, ""]), **self.files}


def canonical(name: str) -> str:
    return re.sub(r"[-_.]+", "-", name).lower()


def load(path: Path) -> list[Project]:
    tables = tomllib.loads(path.read_text())
    return [
        Project(name, kind, **keys) for kind in (LIBRARY, APPLICATION) for name, keys in tables.get(kind, {}).items()
    ]
