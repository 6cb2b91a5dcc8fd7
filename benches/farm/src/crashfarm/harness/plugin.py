"""The pytest plugin. It starts the SDK as it is imported, which is before any of the project's code."""

import json
import os
from pathlib import Path

import pytest

from . import doors
from .hunt import Hunter
from .protocol import JOB, Job
from .survey import Surveyor
from .witness import Witness

_order = Path(os.environ[JOB])
_job = Job(**json.loads(_order.read_text()))
_witness = Witness(_job)
_worker = Hunter(_job, _witness) if _job.trials else Surveyor(_job)


def pytest_configure(config: pytest.Config) -> None:
    config.pluginmanager.register(_worker)
    if not _job.library:
        doors.install(_job.commands)


@pytest.hookimpl(tryfirst=True)
def pytest_runtestloop(session: pytest.Session) -> bool:
    answer = _worker.run([item for item in session.items if isinstance(item, pytest.Function)])
    _order.with_name("answer.json").write_text(json.dumps(answer))
    return True
