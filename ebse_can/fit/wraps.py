"""Outputs that wrap are unwrapped for the fit. The model is then made blind to whole turns."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ebse_can.errors import DesignError, InputError, suggest
from ebse_can.fit.physical import Physical
from ebse_can.fit.samples import Samples
from ebse_can.recording.wraps import plainly_wraps

_MOST_DECAY = 0.5  # of a turn over the whole recording, in a model that is taken to integrate


def unwrapped(samples: Samples, wraps: Mapping[str, tuple[float, float]]) -> Samples:
    """`wraps` has the ends of each such output's range."""
    names, values = samples.outputs.names, samples.outputs.values.copy()
    for name in wraps.keys() - set(names):
        raise InputError(f"--wraps {name}: it is not one of --outputs. {suggest(name, names)}")
    warnings = list(samples.warnings)
    for name, row in zip(names, values, strict=True):
        if name in wraps:
            low, high = wraps[name]
            row[(row < low) | (row > high)] = np.nan
            row[~np.isnan(row)] = np.unwrap(row[~np.isnan(row)], period=high - low)
        elif len(known := row[~np.isnan(row)]) and plainly_wraps(row, np.ptp(known) or 1.0):
            warnings.append(
                f"{name!r} jumps from one end of its range to the other. If it wraps, as a compass "
                f"or a counter does, give --wraps {name}=LOW:HIGH."
            )
    outputs = replace(samples.outputs, values=values)
    return replace(samples, outputs=outputs, warnings=warnings, wraps=wraps)


def with_exact_turns(model: Physical, samples: Samples) -> Physical:
    """The directions that decay least are made to last, and to show in no other output."""
    if not samples.wraps:
        return model
    units = np.ones(len(model.A))  # hidden states have a spread of 1
    units[: len(model.shown)] = np.nanstd(samples.outputs.values[model.shown], axis=1)
    decay = (model.A - np.eye(len(units))) * units / units[:, None]
    _, sizes, right = np.linalg.svd(decay)
    lasting = sizes * samples.outputs.values.shape[1] < _MOST_DECAY
    if not lasting.any():
        raise DesignError(
            f"{samples.source}: in the fitted model, {', '.join(samples.wraps)} does not keep its "
            "place when the plant rests. Record more turns, or leave out --wraps."
        )
    turns = right[lasting][-len(samples.wraps) :]
    onto = turns.T @ turns * units[:, None] / units
    others = np.array([name not in samples.wraps for name in samples.outputs.names])
    A = model.A - (model.A - np.eye(len(units))) @ onto
    return replace(model, A=A, C=model.C - others[:, None] * model.C @ onto)
