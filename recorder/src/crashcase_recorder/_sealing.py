"""Seals a recording to the deployment's key, in a form that Sentry neither scrubs nor trims."""

from __future__ import annotations

import json
import zlib
from typing import Any

from nacl.public import PublicKey, SealedBox

_KEY_PREFIX = "ccrk_"
# Relay finds card numbers and keywords in base64 and in hex, and nothing in these.
_MARKS = str.maketrans("0123456789abcdef", "!#$%&()*+,;<>?^~")
# Old SDKs cut a text at 1,024 characters, and Relay a context at 8 KB and all of them at 64.
_PIECE = 900
_PIECES_OF_A_CONTEXT = 8
_MOST_CONTEXTS = 7
_SEALING_BYTES = 48
_MOST_BYTES = _PIECE * _PIECES_OF_A_CONTEXT * _MOST_CONTEXTS // 2 - _SEALING_BYTES
_LISTS = ("files", "commands", "replies", "rows", "frames")


def read_key(text: str) -> PublicKey | None:
    try:
        return PublicKey(bytes.fromhex(text.strip().removeprefix(_KEY_PREFIX)))
    except Exception:
        return None


def contexts(recording: dict[str, Any], key: PublicKey) -> dict[str, dict[str, str]]:
    text = SealedBox(key).encrypt(_fitted(recording)).hex().translate(_MARKS)
    found: dict[str, dict[str, str]] = {}
    for number, start in enumerate(range(0, len(text), _PIECE)):
        context, place = divmod(number, _PIECES_OF_A_CONTEXT)
        found.setdefault(f"crashcase_{context}", {})[f"p{place}"] = text[start : start + _PIECE]
    return found


def _fitted(recording: dict[str, Any]) -> bytes:
    """Drops the far half of the largest part until the rest fits."""
    while len(packed := zlib.compress(json.dumps(recording).encode(), 3)) > _MOST_BYTES:
        parts = [name for name in (*_LISTS, "body", "session", "settings") if recording.get(name)]
        largest = max(parts, key=lambda name: len(json.dumps(recording[name])))
        part = recording[largest]
        recording = {name: it for name, it in recording.items() if name != largest} | {"is_cut": True}
        if largest in _LISTS:
            recording[largest] = part[: len(part) // 2]
    return packed
