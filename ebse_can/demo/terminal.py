"""Showing a session as it runs: on a terminal with keys, or as plain lines."""

import os
import re
import select
import sys
import termios
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from rich.console import Console

from ebse_can.demo.controls import Controls
from ebse_can.demo.session import Session
from ebse_can.demo.view import draw, plain_line
from ebse_can.network.model import Network

_DRAW_EVERY_S = 0.1
_MOST_DRAWING_SHARE = 0.1  # of a core, so that a slow machine draws less often
_LINE_EVERY_S = 2.0
_LOCAL_MODES, _CONTROL_CHARACTERS = 3, 6  # places in termios' list
_ESCAPE_SEQUENCE = re.compile(r"\x1b(\[[0-?]*[ -/]*[@-~]|O.)")  # arrows and function keys


def _in_background(descriptor: int) -> bool:
    try:
        return os.tcgetpgrp(descriptor) != os.getpgrp()
    except OSError:  # it does not control this process, so there is no job control
        return False


@contextmanager
def keyboard(descriptor: int) -> Iterator[Callable[[], str] | None]:
    """Give a function that returns the keys pressed since its last call; None with no terminal."""
    if not os.isatty(descriptor) or _in_background(descriptor):
        yield None
        return

    def pressed() -> str:
        with suppress(OSError):
            if select.select([descriptor], [], [], 0)[0]:
                return _ESCAPE_SEQUENCE.sub("", os.read(descriptor, 1024).decode(errors="ignore"))
        return ""

    before, modes = termios.tcgetattr(descriptor), termios.tcgetattr(descriptor)
    modes[_LOCAL_MODES] &= ~(termios.ICANON | termios.ECHO)
    characters = modes[_CONTROL_CHARACTERS]
    characters[termios.VMIN], characters[termios.VTIME] = 1, 0
    # Ctrl-Z and Ctrl-S would stop only us, and the daemons would run on unrecorded.
    characters[termios.VSUSP] = characters[termios.VSTOP] = b"\0"
    try:
        termios.tcsetattr(descriptor, termios.TCSANOW, modes)
        yield pressed
    finally:
        with suppress(termios.error):  # the terminal may be gone
            termios.tcsetattr(descriptor, termios.TCSAFLUSH, before)


def show(network: Network, session: Session, interrupted: Callable[[], bool]) -> int:
    """Follow the session to its end, on standard error. Return how often keys changed the run."""
    console = Console(stderr=True)
    can_draw = (
        sys.stderr.isatty()
        and not console.is_dumb_terminal
        and console.encoding.startswith("utf")
        and not _in_background(sys.stderr.fileno())
    )
    if can_draw:
        return _show_live(network, session, interrupted, console)
    due_s = _LINE_EVERY_S
    while not interrupted() and session.step():
        done_s = (session.recent.tick + 1) / network.rate_hz
        if done_s >= due_s and not session.at_last_tick:
            due_s = (done_s // _LINE_EVERY_S + 1) * _LINE_EVERY_S
            print(plain_line(network, session, time.time()), file=sys.stderr)
    return 0


def _show_live(
    network: Network, session: Session, interrupted: Callable[[], bool], console: Console
) -> int:
    controls, due_s = Controls(network, session), 0.0
    with keyboard(0) as pressed, console.screen() as screen:
        while not (interrupted() or controls.quit) and session.step():
            session.attend_rig()
            for key in pressed() if pressed else "":
                controls.press(key)
            if (now_s := time.monotonic()) >= due_s and not session.at_last_tick:
                cpu_s = time.thread_time()
                keys = pressed is not None
                screen.update(draw(network, session, controls, time.time(), console.size, keys))
                cost_s = time.thread_time() - cpu_s
                due_s = now_s + max(_DRAW_EVERY_S, cost_s / _MOST_DRAWING_SHARE)
    return controls.interventions
