"""Pieces of messages."""

from collections.abc import Sequence


def listing(items: Sequence[str], most: int = 6) -> str:
    """Join the first few items and count the rest."""
    shown = ", ".join(shorten(item, 100) for item in items[:most])
    return shown if len(items) <= most else f"{shown} and {len(items) - most:,} more"


def quoted(items: Sequence[str], most: int = 6) -> str:
    return listing([repr(item) for item in items], most)


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}" if count == 1 else f"{count:,} {noun}s"


def shorten(text: str, most: int = 60) -> str:
    return text if len(text) <= most else f"{text[: most - 3]}..."
