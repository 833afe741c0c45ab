"""From a file's matrices to those that the agents run. Errors name the place, and not the file."""

import cmath
from dataclasses import replace

import numpy as np

from ebse_can.errors import DesignError, InputError, suggest
from ebse_can.network import augment, gains, periodic
from ebse_can.network.model import Array, Network, OffsetLimit, State
from ebse_can.network.schema import Matrix, NetworkFile, WeightsTable
from ebse_can.network.setpoints import reference_columns, steady_state
from ebse_can.network.turns import find_turns

Size = tuple[int, str]  # how many, and of what
_SLOWEST_BIAS_RATE, _FASTEST_BIAS_RATE = 1e-5, 0.1


def shaped(place: str, matrix: Matrix, rows: Size, columns: Size) -> Array:
    widths = {len(row) for row in matrix}
    if len(matrix) == rows[0] and widths == {columns[0]}:
        return np.array(matrix, dtype=float)
    found = f"is {len(matrix)}x{max(widths, default=0)}"
    if len(widths) > 1:
        odd = next(i for i, row in enumerate(matrix) if len(row) != columns[0])
        found = f"has {len(matrix[odd])} entries in row {odd + 1}"
    raise InputError(
        f"{place}: wrong shape: it {found}, but must be {rows[0]}x{columns[0]}. "
        f"Give it a row per {rows[1]} and a column per {columns[1]}."
    )


def _weights(place: str, table: WeightsTable, n: Size, m: Size) -> tuple[Array, Array]:
    Q, R = shaped(f"{place}.Q", table.Q, n, n), shaped(f"{place}.R", table.R, m, m)
    for key, matrix, floor in (("Q", Q, -1e-9 * np.abs(Q).max()), ("R", R, 1e-300)):
        symmetric = np.abs(matrix - matrix.T).max() <= 1e-6 * np.abs(matrix).max()
        if not symmetric or np.linalg.eigvalsh(matrix)[0] < floor:
            kind = "semidefinite" if key == "Q" else "definite"
            raise InputError(
                f"{place}.{key}: not symmetric and positive {kind}. "
                "Correct it; a list of positive numbers, its diagonal, will do."
            )
    return Q, R


def observer_gain(file: NetworkFile, A: Array, C: Array, n: Size, p: Size) -> Array:
    table = file.observer
    if table.L is not None:
        return shaped("observer.L", table.L, n, p)
    weights = table.kalman and _weights("observer.kalman", table.kalman, n, p)
    if gains.unreachable_modes(A.T, C.T):
        raise DesignError(
            "observer: (A, C) is not detectable, so (I-LC)A is unstable for every L: a mode that "
            "does not decay shows in no output. Add a sensor for it, or take it out of the model."
        )
    try:
        if weights:
            return gains.kalman_gain(A, C, *weights)
        return gains.pole_gain(A, C, _discrete(file, table.poles or []))
    except (ValueError, OverflowError) as error:
        raise DesignError(f"observer: {error}") from None


def _discrete(file: NetworkFile, given: list[list[float]]) -> list[complex]:
    poles = [complex(*pole) for pole in given]
    continuous = file.model.time == "continuous"
    return [cmath.exp(pole / file.rate_hz) for pole in poles] if continuous else poles


def controller_gain(file: NetworkFile, A: Array, B: Array, n: Size, q: Size) -> Array | None:
    """The rows of measured inputs are 0. The file's matrices may leave those inputs out."""
    table = file.controller
    if table is None:
        return None
    if not q[0]:
        raise InputError("controller: the model has no inputs. Add inputs and B, or remove it.")
    driven = [i for i, each in enumerate(file.model.inputs) if not each.measured]
    if not driven:
        raise InputError("controller: every input is measured. Add one to drive, or remove it.")
    given = table.lqr.R if table.lqr else table.F or table.K or []
    has_all = len(given) == q[0] or len(driven) == q[0]
    rows, keep = (q, driven) if has_all else ((len(driven), "driven input"), range(len(driven)))
    F = np.zeros(B.T.shape)
    if table.F is not None:
        F[driven] = shaped("controller.F", table.F, rows, n)[keep]
        return F
    if table.K is not None:
        F[driven] = -shaped("controller.K", table.K, rows, n)[keep]
        return F
    weights = table.lqr and _weights("controller.lqr", table.lqr, n, rows)
    B = B if len(driven) == q[0] else B[:, driven]
    if gains.unreachable_modes(A, B):
        raise DesignError(
            "controller: (A, B) is not stabilizable, so A+BF is unstable for every F: no input "
            "moves a mode that does not decay. Add an actuator, or take it out of the model."
        )
    try:
        if weights:
            F[driven] = gains.lqr_gain(A, B, weights[0], weights[1][np.ix_(keep, keep)])
        else:
            F[driven] = gains.feedback_gain(A, B, _discrete(file, table.poles or []))
    except (ValueError, OverflowError) as error:
        raise DesignError(f"controller.{'lqr' if weights else 'poles'}: {error}") from None
    return F


def feedthrough(network: Network) -> Array:
    """y(k) = C x(k) + D u(k-1). D is the same in continuous and in discrete time."""
    D = network.file.model.D
    return np.array(D) if D else np.zeros((len(network.outputs), len(network.inputs)))


def _driven_model(network: Network) -> tuple[Array, Array, Array, Array]:
    driven = [not each.measured for each in network.inputs]
    return network.A, network.B * driven, network.C, feedthrough(network) * driven


def extend(network: Network) -> Network:
    """Add what the optional keys ask for to a network that has only its plain gains."""
    file, controller = network.file, network.file.controller
    A, B, C, L, F = network.A, network.B, network.C, network.L, network.F
    n, q = B.shape
    kalman = file.observer.kalman
    Q, R = (np.array(kalman.Q), np.array(kalman.R)) if kalman else (None, None)
    biases: tuple[State, ...] = ()
    biased: tuple[str, ...] = ()
    Bd, Cd, N, rest, aim = np.zeros((n, 0)), np.zeros((len(C), 0)), None, None, None
    if controller and controller.offset_free and _is_stable(network):
        tracked = {output for setpoint in network.setpoints for output in setpoint.outputs}
        channels = network.inputs, network.outputs
        d = augment.choose_disturbances(
            (A, B, C, feedthrough(network)), L, *channels, tracked, controller.offset_on
        )
        biased = d.channels
        rate, biases, Bd, Cd = _bias_rate(network), d.states, d.Bd, d.Cd
        if Q is not None and R is not None:
            std = periodic.kalman_cycle(A, C, Q, R, [list(range(len(C)))], L)[1].innovation_std[0]
            Q = np.pad(Q, (0, len(biases)))
            Q[n:, n:] = augment.disturbance_covariance(d, std, rate)
        else:
            resolutions = np.array([output.resolution for output in network.outputs])
            L = augment.two_stage_gain(L, d, resolutions, rate)
        A, B, C = augment.with_disturbances(A, B, C, d)
    if F is not None and (biases or network.setpoints):
        model, channels = _driven_model(network), (network.outputs, network.inputs)
        x, u = steady_state(model, (Bd, Cd), network.setpoints, channels)
        held = np.vstack([x, u])[:, len(biases) :]
        aim, needed = np.split(reference_columns(network, model, held), [n])
        N, rest = needed - F @ aim, needed[:, : len(network.setpoints)]
        F = np.hstack([F, (u - F @ x)[:, : len(biases)]])
    read = periodic.outputs_read(network.agents, len(A) + q)
    cycle, noise = periodic.masked_gains(L, read), None
    if Q is not None and R is not None and network.observer_radius < gains.STABLE_BELOW:
        known = None if biases or len(read) > 1 else L
        try:
            designed, noise = periodic.kalman_cycle(A, C, Q, R, read, known)
        except ValueError as error:
            raise DesignError(f"observer: {error}") from None
        cycle = designed if known is None else cycle
    x0 = np.pad(network.x0, (0, len(biases)))
    extended = replace(
        network, A=A, B=B, C=C, L=cycle[0], F=F, x0=x0, biases=biases, N=N, inputs_at_rest=rest
    )
    limits = _offset_limits(network, biased) if biased else ()
    extended = replace(extended, later_gains=tuple(cycle[1:]), noise=noise, offset_limits=limits)
    extended = _with_last_inputs(extended, _cancelling_gain(network))
    return replace(extended, turns=find_turns(network, len(extended.A), aim))


def _cancelling_gain(network: Network) -> Array | None:
    """What the controller adds for each measured input, so that at rest it has least effect."""
    measured = [each.measured for each in network.inputs]
    if network.F is None or not any(measured):
        return None
    effects = network.B * measured, feedthrough(network) * measured
    channels = network.outputs, network.inputs
    x, u = steady_state(_driven_model(network), effects, network.setpoints, channels, True)
    gain: Array = (u - network.F @ x)[:, : len(measured)]
    gain[measured] = 0
    return gain


def _offset_limits(network: Network, biased: tuple[str, ...]) -> tuple[OffsetLimit, ...]:
    assert network.file.controller is not None
    owners = {network.inputs[i].name: a.rank for a in network.agents for i in a.inputs}
    owners |= {network.outputs[i].name: a.rank for a in network.agents for i in a.outputs}
    limits = []
    for name, largest in network.file.controller.offset_limit.items():
        if name not in owners:
            cure = suggest(name, owners)
            raise InputError(f"controller.offset_limit: no input or output {name!r}. {cure}")
        if name not in biased:
            raise InputError(
                f"controller.offset_limit: {name} has no bias, so that limit would guard nothing. "
                f"The biases are on {', '.join(biased)}. Limit those, or choose others with "
                "controller.offset_on."
            )
        limits.append(OffsetLimit(len(network.states) + biased.index(name), largest, owners[name]))
    return tuple(limits)


def _is_stable(network: Network) -> bool:
    """If it is not, that is reported later, and biases would only hide the cause."""
    return max(network.observer_radius, network.closed_loop_radius or 0) < gains.STABLE_BELOW


def _bias_rate(network: Network) -> float:
    """By default as quick as the slowest mode of the observer and the loop."""
    assert network.file.controller is not None
    if time_s := network.file.controller.offset_time_s:
        return -float(np.expm1(-1 / (time_s * network.rate_hz)))
    slowest = max(network.observer_radius, network.closed_loop_radius or 0)
    return min(max(1 - slowest, _SLOWEST_BIAS_RATE), _FASTEST_BIAS_RATE)


def _with_last_inputs(network: Network, cancelling: Array | None) -> Network:
    """Add u(k-1) to the state, if it acts late, shows in the outputs, or is to be cancelled."""
    file, q, D = network.file, len(network.inputs), feedthrough(network)
    late = np.zeros((len(network.states), q))
    if delay_s := file.observer.input_delay_s:
        if file.model.time != "continuous" or network.F is None or delay_s >= 1 / file.rate_hz:
            raise InputError(
                "observer.input_delay_s: it needs a continuous model, a controller, and a delay of "
                f"less than a tick ({1 / file.rate_hz:g} s). Correct it, or remove it."
            )
        model = np.array(file.model.A), np.array(file.model.B)
        late = late_input_gain(*model, file.rate_hz, delay_s)
    elif cancelling is None and not D.any():
        return network
    A, B, C = augment.with_last_inputs(network.A, network.B, network.C, late, D)
    added = np.zeros((q, q)) if cancelling is None else cancelling
    L, *later = (np.pad(each, ((0, q), (0, 0))) for each in (network.L, *network.later_gains))
    noise = network.noise and replace(network.noise, Q=np.pad(network.noise.Q, (0, q)))
    return replace(
        network,
        A=A,
        B=B,
        C=C,
        L=L,
        later_gains=tuple(later),
        noise=noise,
        F=None if network.F is None else np.hstack([network.F, added]),
        x0=np.concatenate([network.x0, [c.safe - c.operating_point for c in network.inputs]]),
        delayed_inputs=tuple(
            State(f"{c.name}_before", c.unit, c.operating_point) for c in network.inputs
        ),
    )


def late_input_gain(A: Array, B: Array, rate_hz: float, delay_s: float) -> Array:
    """For a continuous model: what u(k-1) adds to x(k+1) while u(k) is not yet applied."""
    whole = gains.zero_order_hold(A, B, 1 / rate_hz)[1]
    return whole - gains.zero_order_hold(A, B, max(0.0, 1 / rate_hz - delay_s))[1]
