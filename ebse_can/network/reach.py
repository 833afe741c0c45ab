"""Whether the inputs can hold some set-points at rest, within their ranges."""

from collections.abc import Sequence

import numpy as np

from ebse_can.network.model import Array, Network

SLACK = 1e-9  # of an input's range


def out_of_reach(network: Network, setpoints: Array | Sequence[float]) -> str | None:
    """Why not, by the model. `setpoints` are deviations, of all of them."""
    assert network.inputs_at_rest is not None
    for channel, needed in zip(
        network.inputs, network.inputs_at_rest @ np.array(setpoints), strict=True
    ):
        low, high = channel.low * channel.resolution, channel.high * channel.resolution
        value, slack = needed + channel.operating_point, SLACK * (high - low)
        if not low - slack <= value <= high + slack:
            amount = f"{value:.4g} {channel.unit}".strip()
            return f"it needs {channel.name} = {amount}, and that goes from {low:g} to {high:g}"
    return None
