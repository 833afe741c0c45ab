"""Whether the inputs can hold the set-points, within their ranges."""

from functools import partial
from typing import Any

import numpy as np

from ebse_can.network.model import Network
from ebse_can.network.reach import SLACK, out_of_reach


def setpoint_reach(network: Network, problems: list[str], advice: list[str]) -> dict[str, Any]:
    """By set-point: its range, and what can be held while the others are at their first values."""
    if not network.setpoints or (holding := network.inputs_at_rest) is None:
        return {}
    channels = [setpoint.channel for setpoint in network.setpoints]
    low, high = np.array([(c.deviation(c.low), c.deviation(c.high)) for c in network.inputs]).T
    slack = SLACK * (high - low)
    beyond = partial(out_of_reach, network)
    first = np.array([channel.safe - channel.operating_point for channel in channels])
    if why := beyond(first):
        given = ", ".join(f"{c.name} = {c.safe:g}" for c in channels)
        problems.append(
            f"controller.setpoints: {given} cannot be reached: {why}. Change `initial`."
        )
    reach, ranges = {}, np.array([(c.deviation(c.low), c.deviation(c.high)) for c in channels])
    for j, channel in enumerate(channels):
        column, others = holding[:, j], holding @ first - holding[:, j] * first[j]
        moved = np.abs(column) * np.ptp(ranges[j]) > slack
        ends = np.sort((np.array([low, high]) - others)[:, moved] / column[moved], axis=0)
        bottom, top = ends[0].max(initial=ranges[j, 0]), ends[1].min(initial=ranges[j, 1])
        held = [bottom + channel.operating_point, top + channel.operating_point]
        whole = (ranges[j] + channel.operating_point).tolist()
        reach[channel.name] = {"range": whole, "reachable": held if bottom <= top else None}
        if bottom <= top and (bottom > ranges[j, 0] or top < ranges[j, 1]):
            advice.append(
                f"{channel.name} cannot be reached outside {held[0]:.4g} to {held[1]:.4g} "
                f"{channel.unit}".strip()
                + f" within the inputs' ranges, though its range is {whole[0]:g} to {whole[1]:g}."
            )
    whole_ranges = all(each["reachable"] == each["range"] for each in reach.values())
    for row in (*holding, *-holding) if whole_ranges else ():
        if why := beyond(corner := np.where(row > 0, ranges[:, 1], ranges[:, 0])):
            values = zip(channels, corner, strict=True)
            given = ", ".join(f"{c.name} = {value + c.operating_point:g}" for c, value in values)
            advice.append(f"Together, {given} cannot be reached: {why}.")
            break
    names = [channel.name for channel in channels]
    for change in sorted(network.file.simulation.setpoints, key=lambda each: each.at_s):
        first[j := names.index(change.name)] = change.value - channels[j].operating_point
        if why := beyond(first):
            advice.append(f"{change.name} = {change.value:g} cannot be reached: {why}.")
    return reach
