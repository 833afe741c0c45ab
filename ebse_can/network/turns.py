"""What a whole turn of each output that wraps is in the state. Errors name the place."""

import numpy as np

from ebse_can.errors import DesignError
from ebse_can.network.model import Array, Network, Turns

_TOLERANCE = 1e-9


def find_turns(network: Network, order: int, aim: Array | None) -> Turns | None:
    """`network` has the model's own states only, and the result has `order` columns.

    `aim` is the state that the controller steers to, as a matrix on the references.
    """
    A, C, outputs = network.A, network.C, network.outputs
    if not (wrapping := [i for i, output in enumerate(outputs) if output.turn]):
        return None
    # A turn must last, and show in no output that does not wrap.
    still = np.vstack([A - np.eye(len(A)), np.delete(C, wrapping, axis=0)])
    norms = np.linalg.norm(still, axis=1, keepdims=True)
    _, sizes, right = np.linalg.svd(still / np.where(norms > _TOLERANCE, norms, 1))
    free = right[int((sizes > _TOLERANCE).sum()) :].T
    counts = {i: C[i] / outputs[i].turn for i in wrapping}
    # Of two outputs on one shaft, the one that turns more slowly says what a whole turn is.
    chosen: list[int] = []
    for i in sorted(wrapping, key=lambda i: float(f"{np.linalg.norm(counts[i] @ free):.6g}")):
        rows = np.array([counts[k] / np.linalg.norm(counts[k]) for k in (*chosen, i)]) @ free
        if rows.size and np.linalg.matrix_rank(rows, _TOLERANCE) > len(chosen):
            chosen.append(i)
    rows = np.array([counts[i] for i in chosen]).reshape(-1, len(A))
    shifts = (free @ np.linalg.pinv(rows @ free)).T
    shifts[np.abs(shifts) < _TOLERANCE * np.abs(shifts).max(initial=0)] = 0
    for i in wrapping:
        turned = shifts @ counts[i]
        if not turned.round().any() or np.abs(turned - turned.round()).max() > 1e-6:
            raise DesignError(
                f"model.outputs[{i}].wraps: in the model, a whole turn of {outputs[i].name} makes "
                "a difference. Its angle must be a state that nothing depends on, but for outputs "
                "that wrap after whole turns too. Correct A and C, or remove wraps."
            )
    for j, i, _ in network.geared:
        if outputs[i].turn and i not in chosen:
            raise DesignError(
                f"controller.setpoints[{j}].rate_of: {outputs[i].name} turns with another output "
                "that wraps. Name that one."
            )
    lowest = [outputs[i].deviation(outputs[i].low) / outputs[i].turn for i in chosen]
    shifts, padded = (np.pad(each, ((0, 0), (0, order - len(A)))) for each in (shifts, rows))
    return Turns(
        tuple(chosen), shifts, padded, np.array(lowest), None if aim is None else rows @ aim
    )
