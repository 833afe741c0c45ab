"""Loading python-can without the libraries that only MF4 logs need."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def without_asammdf() -> Iterator[None]:
    """Where asammdf is installed, `import can` loads it and pandas: 60 MB, whatever the job."""
    sys.modules.setdefault("asammdf", None)  # type: ignore[arg-type]  # importing it then fails
    try:
        yield
    finally:
        allow_asammdf()


def allow_asammdf() -> None:
    if sys.modules.get("asammdf", sys) is None:
        del sys.modules["asammdf"]
