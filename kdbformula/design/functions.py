"""The functions that every formula can call."""

from typing import Any

import numpy as np
import pandas as pd

from kdbformula._typing import Floats
from kdbformula.design.limits import MAX_BASIS
from kdbformula.design.scope import Scope, is_usable


def look_up(name: str, scope: Scope, *, is_called: bool = False) -> Any:
    """The value of a name that is not a column, or None."""
    value = scope.get(name)
    if not is_usable(value) or (is_called and not callable(value)):
        return _BUILT_IN.get(name)
    # The caller's own log() wins over ours, but one that `from math import *` left does not.
    is_borrowed = str(getattr(value, "__module__", "")).split(".")[0] in ("math", "numpy", "patsy")
    if is_called and name in _BUILT_IN and (is_borrowed or name in ("C", "I", "factor")):
        return _BUILT_IN[name]
    return value


def factor(x: Any) -> pd.Series:
    return pd.Series(x).astype("category")


def center(x: Any) -> Floats:
    # Shifting first keeps the digits that a large offset would cost the mean.
    values = np.asarray(x, dtype=np.float64)
    shifted = values - values.min(axis=0)
    return shifted - shifted.mean(axis=0)


def scale(x: Any, *, ddof: int = 1) -> Floats:
    centred = center(x)
    spread = np.sqrt((centred**2).sum(axis=0) / max(len(centred) - ddof, 1))
    return centred / np.where(spread == 0, 1, spread)


def poly(x: Any, degree: int = 1, *, raw: bool = False) -> Floats:
    """Orthonormal polynomials of degrees 1 to `degree`, as in R, or the plain powers."""
    degree = _basis_size(degree, "the degree")
    values = np.asarray(x, dtype=np.float64)
    if raw:
        return values[:, None] ** np.arange(1, degree + 1)
    if len(np.unique(values)) <= degree:
        raise ValueError("the degree must be below the number of distinct values")
    scaled = scale(values)
    basis = np.full((degree + 1, len(values)), len(values) ** -0.5)
    # Each polynomial comes from the last, since high powers are too collinear to orthogonalise.
    for k in range(1, degree + 1):
        column = scaled * basis[k - 1]
        for _ in range(2):
            column -= (basis[:k] @ column) @ basis[:k]
        basis[k] = column / np.linalg.norm(column)
    return basis[1:].T


def bs(x: Any, df: int | None = None, knots: Any = None, degree: int = 3, **options: Any) -> Floats:
    """patsy's B-spline basis."""
    import patsy

    _basis_size(degree + 1, "the degree plus one")
    return _spline(patsy.bs, x, df, knots, degree=degree, **options)


def cr(x: Any, df: int | None = None, knots: Any = None, **options: Any) -> Floats:
    """patsy's natural cubic spline basis."""
    import patsy

    return _spline(patsy.cr, x, df, knots, **options)


def _spline(basis: Any, x: Any, df: int | None, knots: Any, **options: Any) -> Floats:
    if df is not None:
        df = _basis_size(df, "df")
    values = np.asarray(x, dtype=np.float64)
    # Knots placed between values would be rounded at a large offset.
    origin = values.min()
    if knots is not None:
        _basis_size(max(len(knots), 1), "the number of knots")
        knots = np.asarray(knots) - origin
    for bound in {"lower_bound", "upper_bound"} & options.keys():
        options[bound] -= origin
    return basis(values - origin, df=df, knots=knots, **options)


def _basis_size(size: Any, what: str) -> int:
    if np.ndim(size) != 0 or size not in range(1, MAX_BASIS + 1):
        raise ValueError(f"{what} must be a whole number from 1 to the limit of {MAX_BASIS}")
    return int(size)


def _log(x: Any, base: float | None = None) -> Any:
    return np.log(x) if base is None else np.log(x) / np.log(base)


_BUILT_IN: dict[str, Any] = {
    "I": lambda x: x,
    "C": factor,
    "factor": factor,
    "center": center,
    "scale": scale,
    "standardize": scale,
    "poly": poly,
    "bs": bs,
    "cr": cr,
    "log": _log,
    "log2": np.log2,
    "log10": np.log10,
    "log1p": np.log1p,
    "exp": np.exp,
    "sqrt": np.sqrt,
    "abs": np.abs,
    "round": np.round,
    "mean": lambda x: np.mean(x),
    "median": lambda x: np.median(x),
    "ifelse": np.where,
    "c": lambda *values: list(values),
    "int": int,
    "float": float,
    "TRUE": True,
    "FALSE": False,
    "np": np,
    "pd": pd,
}
