"""Turns the event that the SDK sent from a test run into the one that Sentry would hold for a deployment."""

import json
import re
import sys
from typing import Any

from sentry_relay import processing

from .plot import Plot
from .projects import LIBRARY, canonical

Event = dict[str, Any]


def stored(event: Event, plot: Plot) -> Event:
    deployed = plot.deployed_packages()
    modules = {name: version for name, version in event.get("modules", {}).items() if canonical(name) in deployed}
    text = json.dumps(event | {"modules": modules, "release": plot.commit})
    # pytest names a temporary folder after its test.
    text = re.sub(r"pytest-of-\w+/pytest-\d+/\w+", "data", text)
    root = plot.tree / plot.import_root if plot.project.kind == LIBRARY else plot.tree
    places = {root: "/srv/app", plot.tree: "/srv/app", plot.scratch: "/var/app", plot.environment: "/usr/local"}
    for local, production in [*places.items(), (sys.base_prefix, "/usr/local")]:
        text = text.replace(str(local), production)
    normalizer = processing.StoreNormalizer(project_id=1, remove_other=True, enable_trimming=True)
    rules = processing.convert_datascrubbing_config({"scrubData": True, "scrubDefaults": True})
    scrubbed: Event = processing.pii_strip_event(rules, normalizer.normalize_event(json.loads(text)))
    return scrubbed


def need(event: Event) -> str:
    """The corpus's label for what a test needs most, as far as the event alone tells."""
    crash = event["exception"]["values"][-1]
    if (crash.get("mechanism") or {}).get("type") == "logging":
        return "logged"
    if any(crumb.get("category") == "query" for crumb in (event.get("breadcrumbs") or {}).get("values", [])):
        return "database"
    own = [frame.get("vars") or {} for frame in crash["stacktrace"]["frames"] if frame.get("in_app")]
    return "objects" if any("self" in names or " at 0x" in json.dumps(names) for names in own) else "values"
