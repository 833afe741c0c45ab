"""Loading python-can without the libraries that only MF4 logs need."""

import sys
from importlib import import_module


def load_python_can() -> None:
    """Where asammdf is installed, `import can` loads it and pandas, whatever the job.

    A command calls this before anything else imports python-can or cantools. The MF4 reader then
    loads asammdf when it is needed.
    """
    if "can" in sys.modules or "asammdf" in sys.modules:
        return
    sys.modules["asammdf"] = None  # type: ignore[assignment]  # makes importing it fail
    try:
        import_module("can")
    finally:
        del sys.modules["asammdf"]
