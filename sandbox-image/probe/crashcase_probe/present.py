"""The rows that the act found in the database, whichever ORM made them."""

from __future__ import annotations

from .channel import Json

MOST_ROWS = 150
_LONGEST_VALUE = 300

PRESENT: list[Json] = []


def note(model: str, values: dict[str, str], **details: object) -> None:
    short = {name: text for name, text in values.items() if len(text) <= _LONGEST_VALUE}
    PRESENT.append({"model": model, "values": short, **details})
