"""Sees a test reach outside itself: processes, connections, files and text run as code.

What the repository's own fixtures and borrowed statements do is theirs, and may be done again. All else is guarded.
"""

from __future__ import annotations

import os
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from types import FrameType
from typing import Any

from .ownership import Ownership
from .places import CANDIDATE, HOME, REPOSITORY, SCRATCH, in_repository

_STARTS_PROCESS = {"subprocess.Popen", "os.system", "os.exec", "os.posix_spawn", "os.spawn", "os.fork", "os.forkpty"}
_SIGNALS = {"os.kill", "os.killpg"}
_CHANGED_PATHS = {
    "os.remove": (0,),
    "os.rmdir": (0,),
    "os.mkdir": (0,),
    "os.truncate": (0,),
    "os.chmod": (0,),
    "os.chown": (0,),
    "os.utime": (0,),
    "shutil.rmtree": (0,),
    "os.rename": (0, 1),
    "os.link": (0, 1),
    "os.symlink": (1,),
}
MAY_CHANGE_PATHS = {"open", "sqlite3.connect", *_CHANGED_PATHS}
_LOOKS_UP = {"socket.getaddrinfo", "socket.gethostbyname"}
_SENDS = {"socket.connect", "socket.sendto", "socket.sendmsg"}
_HEARD = {*_STARTS_PROCESS, *_SIGNALS, *_LOOKS_UP, *_SENDS, *MAY_CHANGE_PATHS, "compile", "pickle.find_class"}
_WRITING = os.O_WRONLY | os.O_RDWR | os.O_CREAT | os.O_TRUNC | os.O_APPEND
_LOOPBACK = {None, "", "localhost", "::1", "127.0.0.1", b"localhost", b"127.0.0.1"}
# These ask the system about itself with fixed commands.
_HARMLESS_CALLERS = {"platform", "uuid", "ctypes.util"}
_LIBRARY_CACHES = (f"{HOME}/.cache", f"{HOME}/.config")
_WRITES = "writes outside its temporary folder"
CONNECTS = "opens a connection"
_SHORTEST_STEERING = 4
# The methods by which unittest and Django make and clear a test's surroundings, inside pytest's call phase.
_AROUND_TEST = ("_callSetUp", "_pre_setup", "_callTearDown", "_post_teardown", "doCleanups")


class Watch:
    """Calls `found` with each side effect that is not the repository's own. Audit hooks cannot be removed."""

    def __init__(self, texts: list[str], found: Callable[[str], None]) -> None:
        # Each kind of effect that the repository's own code had, with the line that had it.
        self.own: set[str] = set()
        self._own_targets: set[tuple[str, str]] = set()
        self._own_folders: list[str] = []
        self._phase: str | None = None
        self._test = ""
        self._ownership: Ownership | None = None
        self.aim(texts, found)
        sys.addaudithook(self._hear)

    def aim(self, texts: list[str], found: Callable[[str], None]) -> None:
        self._texts, self._found = texts, found
        self.own = set()

    def begin(self, phase: str, test: Path | None) -> None:
        """`test` is None while a test of the repository's runs."""
        self._phase = None
        if str(test or "") != self._test or phase == "setup":
            self._test, self._ownership = str(test or ""), Ownership(test, self._texts) if test else None
        self._phase = phase

    def end(self) -> None:
        self._phase = None

    def is_guarding(self) -> bool:
        if self._phase in (None, "teardown") or self._ownership is None:
            return False
        if self._phase == "setup" or self._ownership.prepares_with_event:
            return self._ownership.prepares_with_event
        for frame in _stack(sys._current_frames().get(threading.main_thread().ident or 0)):
            if frame.f_code.co_filename == self._test and frame.f_code.co_name.startswith("test"):
                return frame.f_lineno > self._ownership.last_borrowed_line
            if frame.f_code.co_name in _AROUND_TEST and in_repository(frame.f_code.co_filename) is None:
                return False
        return True

    def _hear(self, event: str, arguments: tuple[Any, ...]) -> None:
        for effect, target in self._effects(event, arguments) if event in _HEARD and self._phase else ():
            frame = sys._getframe(1)
            if _is_excused(frame):
                return
            is_steered = any(len(text) >= _SHORTEST_STEERING and text in target for text in self._texts)
            is_repeated = (effect, target) in self._own_targets and effect in (_WRITES, CONNECTS)
            is_inside_own = effect == _WRITES and target.startswith(tuple(self._own_folders))
            if is_repeated or is_inside_own:
                continue
            is_guarded = self.is_guarding() or (is_steered and self._phase == "teardown" and bool(self._test))
            if is_guarded and (is_steered or not _makes_own_file(event, target, frame)):
                self._found(f"{effect}{f' ({_shown(target)})' if target else ''}{self._place(frame)}")
                return
            self._own_targets.add((effect, target))
            if not is_guarded:
                self.own.add(f"{effect}{self._place(frame)}")
                self._own_folders += [f"{target}/"] if event == "os.mkdir" else []

    def _place(self, start: FrameType) -> str:
        # A test of the repository's runs from the candidate's file too, and its effects must read as a borrower's do.
        frames = (frame for frame in _stack(start) if not frame.f_code.co_filename.endswith(self._test or CANDIDATE))
        places = ((in_repository(frame.f_code.co_filename), frame.f_lineno) for frame in frames)
        return next((f" at {file}:{line}" for file, line in places if file), "")

    def _effects(self, event: str, arguments: tuple[Any, ...]) -> list[tuple[str, str]]:
        if event in _STARTS_PROCESS:
            return [("starts a process", "")]
        if event in _SIGNALS:
            return [("signals a process", "")]
        if event in _LOOKS_UP:
            return _connection(arguments[0])
        if event in _SENDS:
            address = arguments[1]
            return _connection(address[0] if isinstance(address, tuple) else address)
        if event == "compile" and isinstance(arguments[0], (str, bytes)):
            code = os.fsdecode(arguments[0])
            return (
                [("runs the event's text as code", "")] if any("(" in it and it in code for it in self._texts) else []
            )
        if event == "pickle.find_class" and arguments[1] in ("eval", "exec", "getattr", "__import__", "system"):
            return [("runs the event's text as code", "")]
        return [(_WRITES, path) for path in changed_paths(event, arguments) if not _is_temporary(path)]


def changed_paths(event: str, arguments: tuple[Any, ...]) -> list[str]:
    """The real paths that an audited call is about to change."""
    if event == "open":
        paths = [arguments[0]] if arguments[2] & _WRITING else []
    elif event == "sqlite3.connect":
        name = os.fsdecode(arguments[0])
        is_in_memory = ":memory:" in name or "mode=memory" in name or not name
        paths = [] if is_in_memory else [name[len("file:") :].partition("?")[0] if name.startswith("file:") else name]
    elif event not in _CHANGED_PATHS:
        return []
    elif event in ("os.remove", "os.rmdir") and arguments[-1] not in (None, -1):
        return []  # With a folder's descriptor the path is relative to something that was already judged.
    elif event == "os.mkdir" and os.path.isdir(arguments[0]):
        return []
    else:
        paths = [arguments[index] for index in _CHANGED_PATHS[event]]
    return [os.path.realpath(os.fsdecode(path)) for path in paths if isinstance(path, (str, bytes, os.PathLike))]


def _is_temporary(path: str) -> bool:
    is_cache = path.startswith(_LIBRARY_CACHES) and _is_called_by_library()
    return path == os.devnull or f"{path}/".startswith(f"{SCRATCH}/") or is_cache


def _makes_own_file(event: str, path: str, start: FrameType) -> bool:
    """A new file or folder in the project's tree, under a name that the calling code spells out, such as `logs`."""
    if event not in ("open", "os.mkdir") or not path.startswith(f"{REPOSITORY}/") or os.path.lexists(path):
        return False
    if event == "os.mkdir" and os.path.basename(path) == "instance":  # Flask's name for the application's own.
        return True
    caller = next((frame for frame in _stack(start) if in_repository(frame.f_code.co_filename)), None)
    with suppress(OSError):
        source = Path(caller.f_code.co_filename).read_bytes() if caller else b""
        name = os.fsencode(os.path.basename(path))
        is_log = event == "os.mkdir" or b".log" in name
        return is_log and any(name + quote in source for quote in (b'"', b"'", b"/"))
    return False


def _shown(target: str) -> str:
    return target[len(REPOSITORY) + 1 :] if target.startswith(f"{REPOSITORY}/") else target


def _connection(host: object) -> list[tuple[str, str]]:
    return [] if isinstance(host, (str, bytes, type(None))) and host in _LOOPBACK else [(CONNECTS, str(host))]


def _stack(frame: FrameType | None) -> Iterator[FrameType]:
    while frame:
        yield frame
        frame = frame.f_back


def _is_called_by_library() -> bool:
    for frame in _stack(sys._getframe()):
        if frame.f_code.co_filename.startswith(f"{REPOSITORY}/"):
            return False
        if "site-packages" in frame.f_code.co_filename:
            return True
    return False


def _is_excused(start: FrameType) -> bool:
    """What a module does as it is imported is the repository's doing, not the event's."""
    for frame in _stack(start):
        name = frame.f_globals.get("__name__")
        if name == "_pytest.runner":  # The probe itself is being imported, above pytest.
            return False
        if name in _HARMLESS_CALLERS or frame.f_code.co_filename.startswith("<frozen importlib"):
            return True
    return False
