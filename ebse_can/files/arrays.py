"""What the readers of MATLAB's and NumPy's files share."""

import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ebse_can.errors import InputError
from ebse_can.files.text import open_binary


def holds_arrays(path: Path) -> bool:
    return path.suffix.lower() in (".mat", ".npz", ".npy")


@contextmanager
def reading_arrays(path: Path) -> Iterator[None]:
    """Turn whatever a damaged file makes those libraries raise into an InputError."""
    from scipy.io.matlab import MatReadError  # noqa: PLC0415 (slow to load)

    open_binary(path).close()
    damage = ValueError, TypeError, IndexError, OSError, EOFError, MemoryError, MatReadError
    try:
        yield
    except NotImplementedError:
        raise InputError(f"{path}: a version 7.3 file. Save it again with -v7.") from None
    except (*damage, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"{path}: cannot read it ({error}). Save it again.") from None
