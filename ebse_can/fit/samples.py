"""Reading a whole recording, and refusing one that cannot support a model."""

import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain
from pathlib import Path

import numpy as np

from ebse_can.errors import InputError
from ebse_can.fit.linear import regress
from ebse_can.network.model import Array
from ebse_can.network.schema import MAX_RATE_HZ, NetworkFile
from ebse_can.recording import Recording, read_rows
from ebse_can.recording.rate import survey

LEAST_ROWS = 40
MOST_CHANNELS = 32
_LEAST_RATE_HZ = 1e-3
_DUPLICATE, _ALIKE = 0.01, 0.15  # of an input's spread, that the inputs before it do not explain
_WILD_SPANS = 5
_LARGEST_SPREAD = 1e12


@dataclass(frozen=True)
class Signals:
    """Absolute values, with a row per name and a column per tick. NaN is a missing sample."""

    names: Sequence[str]
    units: Sequence[str]
    values: Array


@dataclass(frozen=True)
class Samples:
    source: Path
    rate_hz: float
    outputs: Signals
    inputs: Signals
    warnings: Sequence[str] = ()
    wraps: Mapping[str, tuple[float, float]] = field(default_factory=dict)  # before unwrapping

    def since(self, tick: int) -> "Samples":
        outputs, inputs = (
            replace(s, values=s.values[:, tick:]) for s in (self.outputs, self.inputs)
        )
        return replace(self, outputs=outputs, inputs=inputs)


def read_samples(
    recording: Recording, outputs: Sequence[str], inputs: Sequence[str], rate_hz: float | None
) -> Samples:
    """At the recording's own rate, unless one is given."""
    outputs, inputs = ([_name(each) for each in names] for names in (outputs, inputs))
    names, path, warnings = [*outputs, *inputs], recording.path, []
    _check_names(names)
    units = [""] * len(names)
    if str(path) != "-" and (path.is_file() or path.is_dir() or not path.exists()):
        found = survey(recording, outputs, inputs)
        units = ["".join(filter(str.isprintable, unit))[:32] for unit in found.units]
        if rate_hz in (None, found.rate_hz):
            recording, rate_hz = found.recording, found.rate_hz
    elif rate_hz is None:
        raise InputError(f"{path}: a pipe can be read only once. Give its rate with --rate HZ.")
    if rate_hz is None:
        rate_hz = float(NetworkFile.model_fields["rate_hz"].default)
        warnings.append(
            f"The recording does not tell its rate, so the file says {rate_hz:g} Hz. "
            "Give the true one with --rate HZ."
        )
    if not _LEAST_RATE_HZ <= rate_hz <= MAX_RATE_HZ:
        raise InputError(
            f"{path}: its rate is {rate_hz:g} Hz, and a network runs at {_LEAST_RATE_HZ:g} to "
            f"{MAX_RATE_HZ} Hz. Check --time-unit, or choose a rate with --rate HZ."
        )
    flat = np.fromiter(chain.from_iterable(read_rows(recording, names, rate_hz)), dtype=float)
    values, p = flat.reshape(-1, len(names)).T.copy(), len(outputs)
    warnings += _drop_wild_values(outputs, values[:p])
    if len(used := np.flatnonzero(~np.isnan(values[:p]).all(axis=0))):
        values = values[:, : used[-1] + 1]
    return Samples(
        path,
        rate_hz,
        Signals(outputs, units[:p], values[:p]),
        Signals(inputs, units[p:], values[p:]),
        warnings,
    )


def _name(text: str) -> str:
    name = unicodedata.normalize("NFC", text).strip()
    if not name or not name.isprintable() or len(name) > 100:
        raise InputError(
            f"{text!r:.40} will not do as a name. Use up to 100 printable characters, and map it "
            "with --column NAME=COLUMN."
        )
    return name


def _check_names(names: Sequence[str]) -> None:
    for name in names:
        if names.count(name) > 1:
            raise InputError(
                f"{name!r} is duplicated in --outputs and --inputs. Give each signal once."
            )
    if len(names) > MOST_CHANNELS:
        raise InputError(
            f"--outputs and --inputs name {len(names)} signals, and the limit is {MOST_CHANNELS}. "
            "Fit the plant in parts."
        )


def _drop_wild_values(names: Sequence[str], values: Array) -> list[str]:
    """A logger's 9999 for a failed reading would outweigh all the other samples."""
    warnings = []
    for name, row in zip(names, values, strict=True):
        places = np.flatnonzero(~np.isnan(row))
        if len(places) < LEAST_ROWS:
            continue
        known = row[places]
        windows = np.lib.stride_tricks.sliding_window_view(np.pad(known, 3, mode="reflect"), 7)
        smooth = np.median(windows, axis=1)
        span = max(np.ptp(smooth), np.ptp(np.percentile(known, [5, 95])))
        if span and len(wild := places[np.abs(known - smooth) > _WILD_SPANS * span]):
            warnings.append(
                f"{name!r} has {len(wild)} wild values, which were left out. The first is "
                f"{row[wild[0]]:g}, at tick {wild[0]}."
            )
            row[wild] = np.nan
    return warnings


def require_support(samples: Samples) -> list[str]:
    """Raise if no model can be fitted, and otherwise return what will weaken one."""
    source, outputs, inputs = samples.source, samples.outputs, samples.inputs
    least = max(LEAST_ROWS, 10 * (len(outputs.names) + len(inputs.names)))
    if (ticks := outputs.values.shape[1]) < least:
        raise InputError(
            f"{source}: too short: {ticks} rows, and a model of these signals needs at least "
            f"{least}. Record for longer, best for several times the plant's settling time."
        )
    for kind, signals in (("output", outputs), ("input", inputs)):
        for name, row in zip(signals.names, signals.values, strict=True):
            known, place = row[~np.isnan(row)], f"{source}: the {kind} {name!r}"
            cure = f"or leave it out of --{kind}s."
            if len(known) < (LEAST_ROWS if kind == "output" else 1):
                raise InputError(f"{place} has too few samples: {len(known)}. Record more, {cure}")
            # An input acts on the next tick, so its last value shows nowhere.
            known = (
                known[:-1] if kind == "input" and row[-1] == row[-1] and known[1:].size else known
            )
            if (spread := known.max() / 2 - known.min() / 2) <= 1e-13 * np.abs(known).max():
                raise InputError(
                    f"{place} is constant at {known[0]:g}, so it says nothing about the plant. "
                    f"Record a run in which it moves, {cure}"
                )
            if not 1 / _LARGEST_SPREAD < spread < _LARGEST_SPREAD:
                raise InputError(
                    f"{place} goes from {known.min():g} to {known.max():g}. Give it in a unit that "
                    "brings it nearer to 1, and empty the cells of failed readings."
                )
    return _dependent_inputs(source, inputs)


def _dependent_inputs(source: Path, inputs: Signals) -> list[str]:
    u, warnings = inputs.values[:, ~np.isnan(inputs.values).any(axis=0)], []
    if len(u) < 2 or u.shape[1] < LEAST_ROWS or not u.std(axis=1).all():
        return []
    u = (u - u.mean(axis=1, keepdims=True)) / u.std(axis=1, keepdims=True)
    for i, name in enumerate(inputs.names[1:], start=1):
        weights = regress(u[i : i + 1], u[:i])[0]
        own = (u[i] - weights @ u[:i]).std()
        others = " and ".join(
            repr(inputs.names[int(j)]) for j in np.flatnonzero(np.abs(weights) > 0.02)
        )
        if own < _DUPLICATE:
            raise InputError(
                f"{source}: the input {name!r} duplicates {others}, but for scale and offset, so "
                "their effects cannot be told apart. Leave one out of --inputs, or record a run in "
                "which they move independently."
            )
        if own < _ALIKE:
            warnings.append(
                f"The input {name!r} nearly duplicates {others}, so the model may confuse their "
                "effects. Record a run in which they move independently."
            )
    return warnings
