"""Which actuators are guarded against a sensor that has frozen, or fallen off."""

import numpy as np

from ebse_can.network.model import Network

_TELLING_SHARE = 0.1  # of the effect that the input's most telling sensor has


def biased_channels(network: Network) -> dict[str, float | None]:
    """The inputs and outputs that `offset_free` put a bias on, each with its limit."""
    limits = network.file.controller.offset_limit if network.file.controller else {}
    names = (bias.name.removesuffix("_bias") for bias in network.biases)
    return {name: limits.get(name) for name in names}


def actuator_guards(network: Network) -> dict[str, list[str]]:
    """By input: `stuck_s` if all the sensors that move it much have one, and `offset_limit` if a
    bias on it, or on one of those sensors, has one."""
    if network.F is None:
        return {}
    spans = [(each.high - each.low) * each.resolution for each in network.outputs]
    effects = np.abs(network.F @ network.L) * spans
    watched = {i for a in network.agents for g in a.sensors if g.stuck_ticks for i in g.channels}
    limited = {name for name, limit in biased_channels(network).items() if limit}
    guards = {}
    for channel, effect in zip(network.inputs, effects, strict=True):
        telling = np.flatnonzero(effect >= _TELLING_SHARE * effect.max()).tolist()
        names = {channel.name, *(network.outputs[i].name for i in telling)}
        found = {"stuck_s": watched.issuperset(telling), "offset_limit": bool(names & limited)}
        if not channel.measured:
            guards[channel.name] = [key for key, holds in found.items() if holds]
    return guards
