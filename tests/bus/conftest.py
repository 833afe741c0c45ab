import logging

import pytest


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
