"""A user's own plant, which may be nonlinear, in place of the file's matrices."""

import importlib
import sys
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from ebse_can.errors import EbseError, InputError
from ebse_can.network.model import Array, Network
from ebse_can.network.plant import LARGEST_STATE, Plant

_FORM = "Write it as module:object or file.py:object."
_MOST_EVALUATIONS = 200_000  # in one tick


def make_plant(network: Network, seed: int, delay_s: float, name: str | None = None) -> Plant:
    return UserPlant(network, seed, delay_s, name) if name else Plant(network, seed, delay_s)


def _load(name: str) -> Any:
    module_name, _, attribute = name.rpartition(":")
    if not module_name or not attribute:
        raise InputError(f"--plant {name}: no object is named. {_FORM}")
    if module_name.endswith(".py"):
        folder, module_name = Path(module_name).absolute().parent, Path(module_name).stem
    else:
        folder = Path.cwd()
    sys.path.insert(0, str(folder))
    try:
        found = getattr(importlib.import_module(module_name), attribute)
        return found() if isinstance(found, type) else found
    except Exception as error:  # it is the user's code
        raise InputError(f"--plant {name}: cannot load it: {_describe(error)}. {_FORM}") from None
    finally:
        sys.path.remove(str(folder))


def _describe(error: Exception) -> str:
    frames = [f for f in traceback.extract_tb(error.__traceback__) if "importlib" not in f.filename]
    place = f" at {frames[-1].filename}:{frames[-1].lineno}" if len(frames) > 1 else ""
    return f"{type(error).__name__}: {error}{place}"


class UserPlant(Plant):
    """The object is `derivative(t, x, u)` itself, or has that or `step(t, x, u)`.

    It may also have `outputs(x)`. All of its values are absolute, in the model's order.
    """

    def __init__(self, network: Network, seed: int, delay_s: float, name: str) -> None:
        super().__init__(network, seed)
        self._name, self._delay_s, own = name, delay_s, _load(name)
        self._derivative = getattr(own, "derivative", own if callable(own) else None)
        self._next, self._outputs = getattr(own, "step", None), getattr(own, "outputs", None)
        if not (self._derivative or self._next):
            raise InputError(
                f"--plant {name}: it is no function, and has neither derivative(t, x, u) nor "
                "step(t, x, u). Give it one of them."
            )
        self._input_point = np.array([each.operating_point for each in network.inputs])
        try:
            self.step(1, self.x0.tolist(), self.at_rest, self.at_rest)
        except EbseError as error:
            raise InputError(str(error)) from None

    def step(self, tick: int, x: list[float], u: list[float], u_before: list[float]) -> Array:
        point, rate_hz = self._network.operating_point, self._network.rate_hz
        state, start_s = point + x, (tick - 1) / rate_hz
        if self._next:
            state = self._call(self._next, self._n, start_s, state, self._input_point + u)
        else:
            acting_s = start_s + (self._delay_s if u != u_before else 0.0)
            state = self._integrate(start_s, acting_s, state, self._input_point + u_before)
            state = self._integrate(acting_s, tick / rate_hz, state, self._input_point + u)
        deviation = state - point + self.noise(tick)[0]
        both = self.observe(tick, deviation.clip(-LARGEST_STATE, LARGEST_STATE))
        both[self._n :] += self._D @ np.subtract(u, self.at_rest)
        return self._wrapped(both)

    def observe(self, tick: int, x: Array) -> Array:
        if self._outputs is None:
            y = self._dynamics.C @ x
        else:
            absolute = self._network.operating_point + x
            y = self._call(self._outputs, len(self._output_point), absolute) - self._output_point
        return self._wrapped(np.concatenate([x, y + self._D @ self.at_rest + self.noise(tick)[1]]))

    def _integrate(self, from_s: float, to_s: float, x: Array, u: Array) -> Array:
        from scipy.integrate import solve_ivp  # noqa: PLC0415 (slow to load)

        if to_s <= from_s:
            return x
        evaluations = iter(range(_MOST_EVALUATIONS))

        def derivative(t: float, state: Array) -> Array:
            assert self._derivative is not None
            if next(evaluations, None) is None:
                raise self._stuck(t)
            return self._call(self._derivative, self._n, t, state, u)

        span = from_s, to_s
        result = solve_ivp(derivative, span, x, first_step=to_s - from_s, rtol=1e-7, atol=1e-10)
        if not result.success:
            raise self._stuck(from_s)
        return np.asarray(result.y[:, -1], dtype=float)

    def _stuck(self, time_s: float) -> EbseError:
        return EbseError(
            f"--plant {self._name}: it cannot be integrated past {time_s:g} s. Check that it stays "
            "finite. If it is stiff or switches, integrate it yourself in step(t, x, u)."
        )

    def _call(self, function: Callable[..., Any], size: int, *arguments: Any) -> Array:
        where = f"--plant {self._name}: {getattr(function, '__name__', 'it')}"
        try:
            values = np.asarray(function(*arguments), dtype=float).ravel()
        except Exception as error:  # it is the user's code
            raise EbseError(f"{where} failed: {_describe(error)}. Correct it there.") from None
        if len(values) != size or not np.isfinite(values).all():
            raise EbseError(f"{where} gave {values}. It must give {size} finite numbers.")
        return values
