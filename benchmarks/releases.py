"""The code that is measured: this tree, and the last release beside it."""

import compileall
import contextlib
import os
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).resolve().parent.parent
RELEASED = "cc512f2"


class Release(NamedTuple):
    name: str
    root: Path

    def network(self, name: str) -> Path:
        return self.root / "configs" / f"{name}.toml"

    @property
    def environment(self) -> dict[str, str]:
        """For a process that is to import this code, whatever is installed."""
        return os.environ | {"PYTHONPATH": str(self.root), "PYTHONSAFEPATH": "1"}


THIS_TREE = Release("this tree", ROOT)


@contextlib.contextmanager
def releases() -> Iterator[list[Release]]:
    """This tree, and then the release if git can give it."""
    with tempfile.TemporaryDirectory(prefix="ebse-release-") as folder:
        found = [THIS_TREE]
        try:
            archive = subprocess.run(
                ["git", "archive", RELEASED], cwd=ROOT, capture_output=True, check=True
            )
        except (OSError, subprocess.CalledProcessError):
            print(f"git or the commit {RELEASED} is absent, so that release is left out.\n")
        else:
            subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
            # As on a board. Where the mf4 extra is installed, that release loads it and pandas.
            Path(folder, "asammdf.py").write_text("raise ImportError\n")
            found.append(Release(RELEASED, Path(folder)))
        for release in found:  # compiling would add to a daemon's peak memory
            compileall.compile_dir(release.root / "ebse_can", quiet=2)
        yield found
