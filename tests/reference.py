"""The paper's equations, written out plainly and apart from the product's code."""

import numpy as np
from scipy.linalg import expm
from scipy.signal import cont2discrete

from ebse_can.network.plant import Plant


def on_wire(channels, values):
    """Deviations, after rounding to whole multiples of the resolution within the range."""
    return np.array(
        [
            np.clip(np.round(v / c.resolution), c.low, c.high) * c.resolution - c.operating_point
            for c, v in zip(channels, values, strict=True)
        ]
    )


def closed_loop(network, seed, ticks, delay_s):
    """Return the absolute estimates, and the share of measurements that were sent."""
    A, B, C, L, F = network.A, network.B, network.C, network.L, network.F
    plant, rows, sent = Plant(network, seed, delay_s), [], 0
    model, before = network.file.model, np.zeros(len(network.inputs))
    late = 0 * B
    if model.time == "continuous":  # the input before acts until the delay is over
        first = cont2discrete((*map(np.array, (model.A, model.B, model.C)), 0), delay_s)[1]
        late = expm(np.array(model.A) * (1 / network.rate_hz - delay_s)) @ first
    x, y = np.split(plant.start(), [len(A)])
    prior, told = network.x0, np.zeros(len(network.inputs))
    for tick in range(ticks):
        assert np.allclose(y, C @ x + plant.noise(tick)[1], rtol=1e-12, atol=1e-12)
        innovation = on_wire(network.outputs, y) - C @ prior
        estimate = prior.copy()
        for group in (g for agent in network.agents for g in agent.sensors):
            channels = list(group.channels)
            if np.linalg.norm(innovation[channels]) >= group.threshold:
                estimate += L[:, channels] @ innovation[channels]
                sent += len(channels)
        u = on_wire(network.inputs, F @ estimate + [c.operating_point for c in network.inputs])
        for group in (g for agent in network.agents for g in agent.actuators):
            channels = list(group.channels)
            if not tick or np.linalg.norm((u - told)[channels]) >= group.threshold - 1e-12:
                told[channels] = u[channels]
        rows.append(estimate + network.operating_point)
        plain, prior = (
            A @ x + B @ u + late @ (before - u) + plant.noise(tick + 1)[0],
            A @ estimate + B @ told,
        )
        # An unstable plant amplifies the last bit, so its step is checked and then taken over.
        x, y = np.split(plant.step(tick + 1, x.tolist(), u.tolist(), before.tolist()), [len(A)])
        before = u
        assert np.allclose(x, plain, rtol=1e-12, atol=1e-12)
    return np.array(rows), sent / ticks / len(network.outputs)
