import os
import socket
import tempfile
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import logging

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")

IN_GUEST = os.environ.get("EBSE_GUEST") == "1"


def _has_vcan():
    try:
        with socket.socket(socket.AF_CAN, socket.SOCK_RAW, socket.CAN_RAW) as probe:
            probe.bind(("vcan0",))
    except OSError:
        return False
    return True


def pytest_runtest_setup(item):
    if item.get_closest_marker("vcan") and not _has_vcan():
        pytest.skip("this machine has no vcan0; `make test-vcan` runs it in a guest")
    if item.get_closest_marker("guest") and not IN_GUEST:
        pytest.skip("it changes links or services; `make test-vcan` runs it in a guest")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    """In the guest, only the lack of the third-party recordings is a reason to skip."""
    report = yield
    if IN_GUEST and report.skipped and "../shared" not in str(report.longrepr):
        report.outcome, report.longrepr = "failed", f"skipped in the guest: {report.longrepr}"
    return report


@pytest.fixture
def folder():
    """A scratch folder whose path is short enough for Unix sockets."""
    with tempfile.TemporaryDirectory(prefix="ebse-") as name:
        yield Path(name)


@pytest.fixture
def local_bus(folder):
    from ebse_can.demo.fleet import local_bus  # noqa: PLC0415 (after the BLAS limit is set)

    with local_bus(folder) as channel:
        yield channel


@pytest.fixture
def said(caplog, monkeypatch):
    """The warnings so far, whatever handlers an earlier command left."""
    monkeypatch.setattr(logging.getLogger("ebse_can"), "handlers", [])
    monkeypatch.setattr(logging.getLogger("ebse_can"), "propagate", True)
    return lambda: caplog.text


@pytest.fixture
def file(tmp_path):
    def write(name, content):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write
