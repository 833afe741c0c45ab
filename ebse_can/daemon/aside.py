"""Doing start-up work in a child process, so that the libraries it needs do not stay loaded."""

import os
import pickle
from collections.abc import Callable
from typing import TypeVar

T = TypeVar("T")


def compute_aside(work: Callable[[], T]) -> T:
    """Call it before any thread is started. Whatever goes wrong in the child is tried here."""
    read_end, write_end = os.pipe()
    if (child := os.fork()) == 0:
        try:
            os.close(read_end)
            with os.fdopen(write_end, "wb") as pipe:
                pipe.write(pickle.dumps(work()))
        finally:
            os._exit(0)
    os.close(write_end)
    with os.fdopen(read_end, "rb") as pipe:
        answer = pipe.read()
    os.waitpid(child, 0)
    result: T = pickle.loads(answer) if answer else work()
    return result
