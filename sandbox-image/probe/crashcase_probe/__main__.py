"""Prepares the container for one job, which arrives as a line of JSON on standard input."""

from __future__ import annotations

import json
import os
import tempfile

from . import databases, places, postgres, tree
from .channel import Channel


def main() -> None:
    setup = json.loads(os.environ.pop("CRASHCASE_SETUP"))
    for folder in (places.SCRATCH, places.HOME):
        os.makedirs(folder, exist_ok=True)
    os.environ.update(TMPDIR=places.SCRATCH, HOME=places.HOME)
    tempfile.tempdir = None
    tree.enter(setup["root"], setup["copied"], setup["largest_copy"])
    if postgres.is_wanted():
        postgres.start()
    # Only now, since the repository may hold a package that pytest imports.
    from .session import Session

    channel = Channel()
    if (job := databases.receive_job(channel)) is not None:
        Session(channel, job, setup["runner"]).run()


main()
