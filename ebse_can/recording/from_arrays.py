"""MATLAB and NumPy data files, as the lines of a table.

A vector is a column, under its variable's name. The columns of a matrix `u` are `u1`, `u2` and so
on, and a struct's field is `log.speed`. Time runs along the longer side.
"""

import csv
import io
import math
import zipfile
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ebse_can.errors import InputError
from ebse_can.files.arrays import reading_arrays
from ebse_can.network.model import Array

_MOST_BYTES, _MOST_COLUMNS = 2**30, 16_384


def array_lines(path: Path) -> Iterator[str]:
    """Of the columns that have the commonest length. Others are settings, such as a gain."""
    with reading_arrays(path):
        found = [column for each in _variables(path).items() for column in _columns(*each)]
    if not found:
        raise InputError(
            f"{path}: it holds no vector or matrix of real numbers. Save the signals as plain "
            "arrays (in MATLAB: y = data.OutputData; save -v7 FILE y)."
        )
    lengths = Counter(len(values) for _, values in found)
    rows = max(lengths, key=lambda length: length * lengths[length])
    names, columns = zip(*(each for each in found if len(each[1]) == rows), strict=True)
    csv.writer(header := io.StringIO(), lineterminator="\n").writerow(names)
    yield header.getvalue()
    for row in np.column_stack(columns):
        yield ",".join(map(repr, row.tolist())) + "\n"


def _variables(path: Path) -> dict[str, Any]:
    from scipy.io.matlab import loadmat, whosmat  # noqa: PLC0415 (slow to load)

    if path.suffix.lower() == ".mat":
        _require_small(path, sum(8 * math.prod(shape) for _, shape, _ in whosmat(path)))
        return {k: v for k, v in loadmat(path, simplify_cells=True).items() if k[:2] != "__"}
    if path.suffix.lower() == ".npy":
        _require_small(path, path.stat().st_size)
        array = np.load(path, allow_pickle=False)
        return {name: array[name] for name in array.dtype.names or ()} or {path.stem: array}
    with zipfile.ZipFile(path) as archive:
        _require_small(path, sum(each.file_size for each in archive.infolist()))
    with np.load(path, allow_pickle=False) as arrays:
        return dict(arrays)


def _require_small(path: Path, size: int) -> None:
    if size > _MOST_BYTES:
        raise InputError(f"{path}: it unpacks to over 1 GB. Save only the signals that you need.")


def _columns(name: str, value: Any) -> Iterator[tuple[str, Array]]:
    if isinstance(value, dict):
        for field, inner in value.items():
            yield from _columns(f"{name}.{field}", inner)
    elif isinstance(value, np.ndarray) and value.dtype.names:
        yield from _columns(name, {field: value[field] for field in value.dtype.names})
    elif isinstance(value, np.ndarray) and value.dtype.kind in "fiub":
        array = np.squeeze(value).astype(float)
        if array.ndim == 1:
            yield name, array
        elif array.ndim == 2 and min(array.shape) <= _MOST_COLUMNS:
            for number, column in enumerate(array.T if len(array) >= len(array.T) else array, 1):
                yield f"{name}{number}", column
