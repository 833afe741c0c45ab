import gc
import io
import json
import logging
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path
from types import SimpleNamespace

from hypothesis import strategies as st

from ebse_can.cli import main

CASES = Path(__file__).parent / "cases"
PUMP = (CASES / "pump.dbc").read_text()
J1939 = (CASES / "j1939.dbc").read_text()
DATA = bytes.fromhex("C8001027")


def run(*arguments, status=0):
    """Run a command in this process, check its exit status, and return what it printed."""
    log, out, err = logging.getLogger("ebse_can"), io.StringIO(), io.StringIO()
    handlers, propagate, thresholds = log.handlers, log.propagate, gc.get_threshold()
    try:
        with redirect_stdout(out), redirect_stderr(err):
            got = main([str(each) for each in arguments])
    finally:
        log.handlers, log.propagate = handlers, propagate
        gc.set_threshold(*thresholds)
    assert got == status, err.getvalue()
    return SimpleNamespace(stdout=out.getvalue(), stderr=err.getvalue())


def objects(done):
    return [json.loads(line) for line in done.stdout.splitlines()]


def log_text(*frames, step_s=0.1):
    """A candump log of frames written as "100#00", or with their channel as "can1 100#00"."""
    named = (frame if " " in frame else f"can0 {frame}" for frame in frames)
    return "".join(f"({1000 + i * step_s:.6f}) {frame}\n" for i, frame in enumerate(named))


def mutants(original, insertions):
    """`original`, text or bytes, with a few stretches replaced."""

    def apply(edits):
        result = original
        for at, length, new in edits:
            result = result[:at] + new + result[at + length :]
        return result

    edit = st.tuples(st.integers(0, len(original)), st.integers(0, 6), insertions)
    return st.lists(edit, min_size=1, max_size=6).map(apply)
