"""The user's data, of whatever library, as private pandas objects."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from kdbformula.errors import DataError


def snapshot(data: Any) -> pd.DataFrame:
    """A frame that later edits to `data` do not reach."""
    if isinstance(data, pd.DataFrame):
        frame = data.copy(deep=not _copies_on_write())
    elif isinstance(data, Mapping):
        frame = _from_mapping(data)
    else:
        frame = _from_other_library(data)
    if len(frame) == 0:
        raise DataError("The data has no rows. Check the filter or the file that it came from.")
    return frame


def per_row(values: Any, index: pd.Index, option: str) -> pd.Series:
    """A private copy of an option that gives a value for each row of the input."""
    series = _as_series(values)
    if series is None:
        raise DataError(
            f"{option} must be a column name or a one-dimensional array with a value for each "
            f"row, not this {type(values).__name__}."
        )
    if len(series) != len(index):
        raise DataError(
            f"{option} has {len(series):,} values but the data has {len(index):,} rows. Give one "
            "value for each row of the data, dropped rows included."
        )
    if isinstance(values, pd.Series) and not values.index.equals(index):
        raise DataError(
            f"The index of {option} differs from the data's, so its rows could be matched in two "
            "ways. Pass values.reindex(data.index) to match by label, or values.to_numpy() to "
            "match by position."
        )
    return series


def _copies_on_write() -> bool:
    return int(pd.__version__.split(".")[0]) >= 3 or pd.get_option("mode.copy_on_write") is True


def _as_series(values: Any) -> pd.Series | None:
    """None unless `values` is one-dimensional."""
    if isinstance(values, pd.Series):
        return values.copy()
    if isinstance(values, np.ndarray):
        if values.ndim != 1:
            return None
        # pandas cannot index the big-endian arrays that SAS and FITS readers return.
        return pd.Series(values.astype(values.dtype.newbyteorder("=")))
    if isinstance(values, list | tuple | range | pd.Index | pd.api.extensions.ExtensionArray):
        return pd.Series(values, copy=True)

    import narwhals

    series = narwhals.from_native(values, series_only=True, pass_through=True)
    if isinstance(series, narwhals.Series):
        return _from_narwhals(series)
    return _as_series(np.asarray(values)) if hasattr(values, "__array__") else None


def _from_mapping(data: Mapping[Any, Any]) -> pd.DataFrame:
    columns = {name: _as_series(values) for name, values in data.items()}
    indexes = [values.index for values in data.values() if isinstance(values, pd.Series)]
    if not indexes:
        indexes = [series.index for series in columns.values() if series is not None]
    index = indexes[0] if indexes else pd.RangeIndex(0)
    arrays = {
        name: per_row(values, index, f"data[{name!r}]").array for name, values in data.items()
    }
    return pd.DataFrame(arrays, index=index, copy=False)


def _from_other_library(data: Any) -> pd.DataFrame:
    import narwhals

    try:
        frame = narwhals.from_native(data, pass_through=True)
    except ValueError as error:  # duplicate column names
        raise DataError(f"The data cannot be read: {error}\nRename those columns.") from error
    if isinstance(frame, narwhals.LazyFrame):
        raise DataError("The data is a lazy frame. Collect it first, as in data.collect().")
    if not isinstance(frame, narwhals.DataFrame):
        raise DataError(
            "data must be a pandas or polars DataFrame, a pyarrow Table or a dict of arrays, not "
            f"{type(data).__name__}."
        )
    columns = {name: _from_narwhals(frame.get_column(name)) for name in frame.columns}
    return pd.DataFrame(columns, copy=False)


def _from_narwhals(series: Any) -> pd.Series:
    try:
        return series.to_pandas().copy()
    except (ImportError, ValueError, NotImplementedError):
        # polars converts through pyarrow, which may be absent or may not know the type.
        import narwhals

        is_factor = series.dtype in (narwhals.Categorical, narwhals.Enum)
        return pd.Series(series.to_list(), dtype="category" if is_factor else object)
