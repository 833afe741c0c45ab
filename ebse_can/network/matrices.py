"""Matrices that a network file takes from .mat, .npz, .npy or CSV files."""

import csv
import re
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ebse_can.errors import InputError, suggest
from ebse_can.files import delimited
from ebse_can.files.arrays import holds_arrays, reading_arrays
from ebse_can.files.tables import Table, validate
from ebse_can.files.text import read_text
from ebse_can.network.model import Array
from ebse_can.network.schema import MAX_OUTPUTS

_MAX_BYTES = 16 * 2**20
_COMMENT = re.compile(r"#(?![A-Z/0]+[!?]|N/A)|%|sep=")  # but #DIV/0! is a spreadsheet's cell
_PLACES = (
    "model.A",
    "model.B",
    "model.C",
    "model.D",
    "observer.L",
    "observer.kalman.Q",
    "observer.kalman.R",
    "controller.F",
    "controller.K",
    "controller.lqr.Q",
    "controller.lqr.R",
    "simulation.plant.A",
    "simulation.plant.B",
    "simulation.plant.C",
)


class _Reference(Table):
    file: str
    name: str | None = None


def references(raw: Any) -> Iterator[tuple[str, Any, str]]:
    """Yield the place, the table and the key of each matrix that names a file."""
    for place in _PLACES:
        *parents, key = place.split(".")
        table = raw
        for parent in parents:
            table = table.get(parent) if isinstance(table, dict) else None
        if isinstance(table, dict) and isinstance(table.get(key), str | dict):
            yield place, table, key


def inline_matrices(raw: dict[str, Any], source: Path) -> None:
    """Put the numbers in place of each file name, so that the fingerprint covers them."""
    for place, table, key in references(raw):
        given = {"file": table[key]} if isinstance(table[key], str) else table[key]
        reference = validate(_Reference, given, source, place)
        path = source.parent / reference.file.replace("\\", "/")
        try:
            matrix = _read(path, reference.name or key)
        except InputError as error:
            raise InputError(f"{source}: {place}: {error}") from None
        if key in "QR" and 1 in matrix.shape:
            matrix = matrix.ravel()
        elif matrix.ndim < 2:  # a vector is a column of B or L, and a row of the others
            matrix = matrix.reshape((-1, 1) if key in "BL" else (1, -1))
        table[key] = matrix.tolist()


def _read(path: Path, name: str) -> Array:
    found = _read_binary(path, name) if holds_arrays(path) else _read_csv(path)
    matrix = np.atleast_1d(found.toarray() if hasattr(found, "toarray") else found)
    if matrix.dtype.kind not in "fiu" or matrix.ndim > 2 or not np.isfinite(matrix).all():
        raise InputError(
            f"{path}: {name} is not a matrix of real, finite numbers. Save plain matrices "
            "(in MATLAB: [A,B,C] = ssdata(sys))."
        )
    if max(matrix.shape) > MAX_OUTPUTS:
        raise InputError(f"{path}: over {MAX_OUTPUTS} rows or columns. Reduce the model.")
    return np.asarray(matrix, dtype=float)


def _read_binary(path: Path, name: str) -> Any:
    from scipy.io.matlab import loadmat, whosmat  # noqa: PLC0415 (rarely needed)

    with reading_arrays(path):
        if path.suffix.lower() == ".mat":
            _require(
                path, name, {each: 8 * int(np.prod(shape)) for each, shape, _ in whosmat(path)}
            )
            return loadmat(path, variable_names=[name])[name]
        if path.suffix.lower() == ".npy":
            _require(path, name, {name: path.stat().st_size})
            return np.load(path, allow_pickle=False)
        with zipfile.ZipFile(path) as archive:
            _require(path, name, {i.filename[:-4]: i.file_size for i in archive.infolist()})
            return np.lib.format.read_array(archive.open(f"{name}.npy"))


def _require(path: Path, name: str, sizes: dict[str, int]) -> None:
    if name not in sizes:
        raise InputError(
            f"{path} has no variable {name!r}. {suggest(name, sizes)} "
            f'Name it with {{ file = "{path.name}", name = "..." }}.'
        )
    if sizes[name] > _MAX_BYTES:
        raise InputError(f"{path}: {name} is over {_MAX_BYTES // 2**20} MB. Reduce the model.")


def _read_csv(path: Path) -> list[list[float]]:
    lines = [
        (number, line.strip())
        for number, line in enumerate(read_text(path, _MAX_BYTES).split("\n"), start=1)
        if line.strip(' \t,;|"') and not _COMMENT.match(line)
    ]
    numeric = "".join(line for _, line in lines if not line.strip('"')[0].isalpha())
    separator = next((each for each in ";\t|," if each in numeric), " ")
    rows: dict[int, list[float]] = {}
    for number, line in lines:
        try:
            cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
            row = [delimited.number(cell) for cell in cells]
        except (ValueError, csv.Error):
            if not rows and not any(_is_number(cell) for cell in line.split(separator)):
                continue  # a title or a header
            raise InputError(
                f"{path}: line {number}: {line!r:.60} is not a row of numbers. "
                "Keep numbers alone in the file, with no row names."
            ) from None
        rows[number] = row
        if len(row) != (width := len(next(iter(rows.values())))):
            raise InputError(
                f"{path}: line {number}: {len(row)} cells after rows of {width}. "
                "Make the rows equally long."
            )
    if not rows:
        raise InputError(f"{path}: no numbers in it. Write one row of the matrix on each line.")
    used = [i for i in range(width) if not all(np.isnan(row[i]) for row in rows.values())]
    for number, row in rows.items():
        if any(np.isnan(row[i]) for i in used):
            raise InputError(f"{path}: line {number}: a cell has no number. Fill it in.")
    return [[row[i] for i in used] for row in rows.values()]


def _is_number(cell: str) -> bool:
    try:
        return not np.isnan(delimited.number(cell))
    except ValueError:
        return False
