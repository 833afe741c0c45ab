"""A model as first- and second-order sections side by side.

In this form the outputs, and their derivatives by every parameter, are sums of a few filtered
signals. Two real poles share a section, so that they can meet and become a complex pair.
"""

import cmath
from collections.abc import Iterator

import numpy as np
from scipy.linalg import block_diag
from scipy.signal import lfilter

from ebse_can.fit.linear import TINY, Model, pulled_inside
from ebse_can.network.model import Array

_IDENTITIES = {1: np.eye(1), 2: np.eye(2)}


def sections(order: int) -> Iterator[slice]:
    """The states of each section: pairs, and a single one last if the order is odd."""
    return (slice(start, min(start + 2, order)) for start in range(0, order, 2))


def in_sections(model: Model) -> Model:
    """A model with the same poles and mode shapes. B and x0 are zero."""
    poles, vectors = np.linalg.eig(model.A)
    shapes = model.C @ vectors
    shapes = shapes / np.maximum(np.linalg.norm(shapes, axis=0), 1e-300)
    blocks, columns = [], []
    for i in np.flatnonzero(poles.imag > 0):
        blocks.append([[poles[i].real, poles[i].imag], [-poles[i].imag, poles[i].real]])
        columns += [shapes[:, i].real, shapes[:, i].imag]
    real = sorted(np.flatnonzero(poles.imag == 0), key=lambda i: poles[i].real)
    while real:
        rates = np.log(np.abs(1 - poles[real].real) + 1e-9)
        nearest = int(np.diff(rates).argmax()) if len(real) > 1 else 0
        chosen, real = real[nearest : nearest + 2], real[:nearest] + real[nearest + 2 :]
        blocks.append(np.diag(poles[chosen].real).tolist())
        columns += [shapes[:, i].real for i in chosen]
    A = np.asarray(block_diag(*map(np.array, blocks)), dtype=float)
    return Model(A, 0 * model.B, np.array(columns).T, model.offset, 0 * model.x0)


def stabilized(A: Array, radius: float) -> Array:
    """A with no pole beyond `radius`."""
    A = A.copy()
    for part in sections(len(A)):
        center, rest = _split(A[part, part])
        root = cmath.sqrt(rest[0] @ rest[:, 0])
        if max(abs(center + root), abs(center - root)) > radius:
            A[part, part] = pulled_inside(A[part, part], radius)
    return A


def _split(block: Array) -> tuple[float, Array]:
    """The mean of the poles, and the rest of the block, whose square is a multiple of I."""
    center = float(block[0, 0] + block[-1, -1]) / 2
    return center, block - center * _IDENTITIES[len(block)]


def mixers(block: Array) -> list[Array]:
    """The matrices M with (zI - block)⁻¹ = Σ M f(z), over the filters f that `filtered` applies."""
    return [_IDENTITIES[len(block)], _split(block)[1]][: len(block)]


def filtered(block: Array, signals: Array) -> list[Array]:
    """The signals through each of the section's filters. Column k is the response at k + 1."""
    if len(block) == 1:
        return [np.asarray(lfilter([1.0], [1.0, -block[0, 0]], signals + TINY))]
    (a, b), (c, d) = block.tolist()
    both_poles = np.asarray(lfilter([1.0], [1.0, -(a + d), a * d - b * c], signals + TINY))
    delayed = np.zeros(both_poles.shape)
    delayed[:, 1:] = both_poles[:, :-1]
    both_poles -= (a + d) / 2 * delayed
    return [both_poles, delayed]


def section_states(model: Model, drive: Array) -> Array:
    """The states, with `drive` as `shifted` gives it."""
    x = np.column_stack([model.B, model.x0]) @ drive
    for part in sections(model.order):
        block = model.A[part, part]
        terms = zip(mixers(block), filtered(block, x[part]), strict=True)
        x[part] = sum(mixer @ signal for mixer, signal in terms)
    return x


def shifted(signals: Array, impulse: bool = False) -> Array:
    """The signals a tick later. The impulse is a further row, through which x0 enters."""
    later = np.zeros((len(signals) + impulse, signals.shape[1]))
    later[: len(signals), 1:] = signals[:, :-1]
    later[len(signals) :, 0] = 1
    return later
