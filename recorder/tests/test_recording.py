import datetime
import enum
import io
import itertools
import json
import logging
import os
import random

import pytest
from crashcase_recorder import _recording, _reprs


class Shelf(enum.Enum):
    TOP = 1


class Loan:
    __slots__ = ("__dict__", "days")

    def __init__(self, **more):
        self.days = 3
        vars(self).update(more)

    def __repr__(self):
        raise SystemExit("the application's repr ran")

    @property
    def fine(self):
        raise SystemExit("the application's property ran")


class Card:
    def __init__(self, number):
        self.number = number


def renew(loan, *more):
    raise KeyError("due")


def locals_of(recording):
    return recording["frames"][0]["locals"]


def test_an_object_is_written_whole_without_running_its_code(sentry):
    loan = Loan(shelf=Shelf.TOP, due=datetime.date(2020, 1, 2), notes=[(1, b"a"), {2: None}])
    loan.again = loan
    error = KeyError()
    try:
        renew(loan)
    except KeyError as caught:
        error = caught

    text = locals_of(_recording.make({}, error, _recording.Journal(0)))["loan"]

    assert text.startswith("test_recording.Loan(days=3, shelf=<Shelf.TOP: 1>, due=datetime.date(2020, 1, 2), ")
    assert "notes=[(1, b'a'), {2: None}], again=<test_recording.Loan object at 0x" in text


def test_secrets_are_left_out_under_any_name(sentry):
    recording = sentry.crash(renew, {"api_key": "k-123456"}, "Bearer k-123456", [("Cookie", "c=1")])

    assert locals_of(recording)["loan"] == "{'api_key': '[Filtered]'}"
    assert locals_of(recording)["more"] == "('Bearer [Filtered]', [('Cookie', '[Filtered]')])"


def test_a_secret_that_is_a_field_s_name_leaves_the_field(sentry):
    def sign_in(password, shelf):
        raise KeyError

    recording = sentry.crash(sign_in, "number", Card(number=7))

    assert locals_of(recording)["shelf"].startswith("test_recording.Card(number=7, ")


def test_a_library_s_object_is_written_as_far_as_the_function_reads_its_data(sentry):
    def describe(record, stream):
        raise KeyError(record.msg, record.origin.name, stream.formatter, stream.flush)

    record = logging.LogRecord("desk", logging.INFO, "desk.py", 1, "Emma is late", (), None)
    record.origin = logging.getLogger("desk")

    recording = sentry.crash(describe, record, logging.StreamHandler())

    assert locals_of(recording) == {
        "record": "SimpleNamespace(msg='Emma is late', origin=SimpleNamespace(name='desk'), name='desk')"
    }


def test_what_is_farthest_from_the_crash_goes_first(sentry):
    noise = random.Random(1)

    def descend(depth):
        ballast = [noise.randbytes(2000).hex() for _ in range(3)]
        return descend(depth - 1) if depth else renew("near", len(ballast))

    recording = sentry.crash(descend, 9)

    assert recording["is_cut"] and 1 < len(recording["frames"]) < 6
    assert locals_of(recording)["loan"] == "'near'"
    assert len(json.dumps(sentry.events[-1]["contexts"])) < 64 * 1024


def test_it_survives_relay(sentry):
    from sentry_relay.processing import StoreNormalizer, convert_datascrubbing_config, pii_strip_event

    rules = convert_datascrubbing_config({"scrubData": True, "scrubDefaults": True, "scrubIpAddresses": True})
    for seed in range(5):
        noise = random.Random(seed)
        sent = sentry.crash(renew, [noise.randbytes(1900).hex() for _ in range(10)])
        event = json.loads(json.dumps(sentry.events[-1], default=str))
        stored = pii_strip_event(rules, StoreNormalizer(project_id=1, enable_trimming=True).normalize_event(event))

        assert sent["frames"] and sentry.recording(stored) == sent


def test_a_storm_of_crashes_is_sent_without_recordings(sentry):
    recordings = [sentry.crash(renew, number) for number in range(12)]

    assert [it is not None for it in recordings] == [True] * 10 + [False] * 2


def test_a_fault_of_its_own_leaves_the_event_as_it_was(sentry, monkeypatch):
    assert sentry.start(key="not a key").crash(renew, 1) is None

    monkeypatch.setattr(_recording, "make", lambda *_: 1 / 0)
    assert sentry.start().crash(renew, 2) is None
    assert [event["exception"]["values"][0]["type"] for event in sentry.events] == ["KeyError"] * 2


GRACE_DAYS = 4


def test_settings_that_the_code_names_are_recorded_but_for_secrets(sentry, monkeypatch):
    for name, value in {"BRANCH": "north", "MAIL_PASSWORD": "hunter22", "STORE_URL": "pg://a:b@store"}.items():
        monkeypatch.setenv(name, value)

    def fine():
        return int([GRACE_DAYS, os.getenv("BRANCH"), os.getenv("MAIL_PASSWORD"), os.getenv("STORE_URL")].pop(1))

    assert sentry.crash(fine)["settings"] == {"GRACE_DAYS": "4", "BRANCH": "'north'", "MAIL_PASSWORD": "'[Filtered]'"}


def test_a_data_file_and_an_upload_are_recorded_from_their_start(sentry, tmp_path):
    class UploadedFile:
        def __init__(self, file):
            self.file = file

    def load(path, upload):
        raise KeyError("title")

    (tmp_path / "loans.csv").write_text("book\nEmma\n")
    upload = UploadedFile(io.BytesIO(b"x" * 5000))
    upload.file.seek(7)

    recording = sentry.crash(load, tmp_path / "loans.csv", upload)

    assert recording["files"] == ["b'book\\nEmma\\n'", f"b'{'x' * 4001}..."]
    assert upload.file.tell() == 7


@pytest.mark.parametrize(
    ("name", "content"), [("desk.ini", "[db]\npassword = oak"), ("credentials.json", "{}"), ("id_rsa", "oak")]
)
def test_a_file_that_may_hold_a_secret_is_left_out(sentry, tmp_path, name, content):
    (tmp_path / name).write_text(content)

    assert sentry.crash(renew, tmp_path / name)["files"] == []


def test_a_text_that_names_a_file_does_not_have_it_read(sentry, tmp_path):
    (tmp_path / "loans.csv").write_text("book\nEmma\n")

    assert sentry.crash(renew, str(tmp_path / "loans.csv"))["files"] == []


def test_a_local_that_uses_up_the_time_leaves_some_for_the_request(sentry, monkeypatch):
    class Request:
        __module__ = "flask.wrappers"

    request = Request()
    request._cached_data = b'{"days": [3]}'
    clock = itertools.chain([0.0], itertools.repeat(1.0))
    monkeypatch.setattr(_reprs.time, "thread_time", lambda: next(clock))

    def lend(request, loans):
        raise KeyError("due")

    recording = sentry.crash(lend, request, [[1]])

    assert (recording["is_cut"], recording["body"]) == (True, "{'days': [3]}")
