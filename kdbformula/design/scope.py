"""The caller's names that a formula may use."""

import sys
from collections import ChainMap
from collections.abc import Mapping
from numbers import Number
from types import ModuleType
from typing import Any, TypeAlias

import numpy as np

Scope: TypeAlias = Mapping[str, Any]


def caller_scope() -> Scope:
    """Return the names visible at the nearest frame outside this package.

    Examples
    --------
    >>> "__name__" in caller_scope()
    True
    """
    frame = sys._getframe()
    while frame.f_back and frame.f_globals.get("__name__", "").split(".")[0] == "kdbformula":
        frame = frame.f_back
    return ChainMap(dict(frame.f_locals), frame.f_globals)


def is_usable(value: object) -> bool:
    """Whether a formula may use a value. Never an array, which could stand in for a column."""
    return callable(value) or isinstance(value, ModuleType | Number | str | np.bool_)
