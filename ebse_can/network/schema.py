"""What a network file may say. Checks that span several keys are in `build`."""

import math
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from ebse_can.files.tables import Table

MAX_AGENTS = 64
MAX_STATES = 256
MAX_OUTPUTS = 512
MAX_INPUTS = 128
MAX_RATE_HZ = 5000


def _printable(text: str) -> str:
    if not text.isprintable() or len(text) > 128:
        raise ValueError(f"{text!r:.40} is not plain text. Use up to 128 printable characters.")
    return text


def _name(text: str) -> str:
    if not text or text != text.strip():
        raise ValueError(f"{text!r} is not a name. Give one, with no space at either end.")
    return _printable(text)


def _at_most(limit: int) -> BeforeValidator:
    def check(items: Any) -> Any:
        if isinstance(items, list) and len(items) > limit:
            raise ValueError(
                f"{len(items)} entries, but the limit is {limit}. "
                "Reduce the model, or split it into several networks."
            )
        return items

    return BeforeValidator(check)


def _from_number(value: Any) -> Any:
    return [[value]] if type(value) in (int, float) else value


def _zero_is_none(value: Any) -> Any:
    return None if type(value) in (int, float) and value == 0 else value


def _from_diagonal(value: Any) -> Any:
    flat = isinstance(value, list) and not any(isinstance(each, list) for each in value)
    if flat and len(value) <= MAX_OUTPUTS:
        return [[v if i == j else 0.0 for j in range(len(value))] for i, v in enumerate(value)]
    return value


def _pole(value: Any) -> Any:
    """Take -2, "-2+3j" or [-2, 3], and keep the last form."""
    if isinstance(value, list):
        return value
    try:
        pole = complex(str(value).replace(" ", "").replace("i", "j"))
    except ValueError:
        raise ValueError(f'{value!r} is not a pole. Write it as -2 or as "-2+3j".') from None
    return [pole.real, pole.imag]


def _one_of(table: Table, *keys: str) -> None:
    given = [key for key in keys if getattr(table, key) is not None]
    if len(given) != 1:
        found = " and ".join(given) or "none"
        raise ValueError(f"give exactly one of {', '.join(keys)}; found {found}.")


Name = Annotated[str, AfterValidator(_name)]
Text = Annotated[str, AfterValidator(_printable)]
Positive = Annotated[float, Field(gt=0)]
NonNegative = Annotated[float, Field(ge=0)]
Pair = Annotated[list[float], Field(min_length=2, max_length=2)]
Matrix = Annotated[list[list[float]], BeforeValidator(_from_number)]
Square = Annotated[Matrix, BeforeValidator(_from_diagonal)]
Feedthrough = Annotated[Matrix | None, BeforeValidator(_zero_is_none)]
Poles = list[Annotated[Pair, BeforeValidator(_pole)]]


class BusTable(Table):
    bitrate: Annotated[float, Field(ge=1000, le=1_000_000)] = 500_000
    fd: bool = False
    data_bitrate: Annotated[float, Field(ge=1000, le=20_000_000)] | None = None
    first_id: Annotated[int, Field(ge=0)] = 0x100
    extended_ids: bool = False
    overbook: bool = False

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.data_bitrate is not None and not self.fd:
            raise ValueError("data_bitrate is for CAN FD. Add fd = true, or remove it.")
        return self


class StateTable(Table):
    name: Name
    unit: Text = ""
    operating_point: float = 0.0


class ChannelTable(StateTable):
    range: Pair
    resolution: Positive


class OutputTable(ChannelTable):
    wraps: bool = False


class InputTable(ChannelTable):
    safe: float | None = None
    measured: bool = False


class ModelTable(Table):
    time: Literal["discrete", "continuous"]
    states: Annotated[list[StateTable], Field(min_length=1), _at_most(MAX_STATES)]
    outputs: Annotated[list[OutputTable], Field(min_length=1), _at_most(MAX_OUTPUTS)]
    inputs: Annotated[list[InputTable], _at_most(MAX_INPUTS)] = []
    A: Matrix
    B: Matrix | None = None
    C: Matrix
    D: Feedthrough = None


class WeightsTable(Table):
    Q: Square
    R: Square


class ObserverTable(Table):
    L: Matrix | None = None
    kalman: WeightsTable | None = None
    poles: Poles | None = None
    x0: list[float] | None = None
    input_delay_s: NonNegative = 0.0

    @model_validator(mode="after")
    def _check(self) -> Self:
        _one_of(self, "L", "kalman", "poles")
        return self


class SetpointTable(Table):
    name: Name
    output: str | None = None
    rate_of: Annotated[dict[str, float], Field(min_length=1)] | None = None
    agent: str
    initial: float | None = None
    range: Pair | None = None
    ramp_per_s: Positive | None = None
    feedforward: bool = False

    @model_validator(mode="after")
    def _check(self) -> Self:
        _one_of(self, "output", "rate_of")
        if self.rate_of and not self.range:
            raise ValueError("a set-point with rate_of needs a range. Give the speeds to allow.")
        if self.feedforward and not (self.ramp_per_s or self.rate_of):
            raise ValueError("feedforward is for a ramp. Add ramp_per_s, or remove it.")
        return self


class ControllerTable(Table):
    F: Matrix | None = None
    K: Matrix | None = None
    lqr: WeightsTable | None = None
    poles: Poles | None = None
    setpoints: Annotated[list[SetpointTable], _at_most(MAX_INPUTS)] = []
    offset_free: bool = False
    offset_time_s: Annotated[float, Field(gt=0, le=1e9)] | None = None
    offset_on: Annotated[list[str], Field(min_length=1)] | None = None
    offset_limit: dict[str, Positive] = {}

    @model_validator(mode="after")
    def _check(self) -> Self:
        _one_of(self, "F", "K", "lqr", "poles")
        for key in ("offset_time_s", "offset_on", "offset_limit"):
            if getattr(self, key) and not self.offset_free:
                raise ValueError(f"{key} is for offset_free = true. Add that, or remove it.")
        return self


class ResetTable(Table):
    period_s: Annotated[float, Field(gt=0, le=1e9)] | None = None
    on_demand: bool = True


class ProtocolTable(Table):
    window_s: Annotated[float, Field(gt=0, le=1e4)] | None = None
    heartbeat_s: Annotated[float, Field(gt=0, le=1e4)] | None = None
    repair: bool = True
    lean: bool = False


class SafetyTable(Table):
    after_s: Annotated[float, Field(ge=0, le=math.inf, allow_inf_nan=True)] = 1.0
    carry_on: bool = False
    latch: bool = False


class TriggerTable(Table):
    rule: Literal["paper", "budget"] = "paper"
    tolerance: dict[str, Positive] = {}


class SensorTable(Table):
    outputs: Annotated[list[str], Field(min_length=1)]
    threshold: NonNegative | None = None
    every: Annotated[int, Field(ge=1)] = 1
    gate: Positive | None = None
    stuck_s: Annotated[float, Field(gt=0, le=1e9)] | None = None


class ActuatorTable(Table):
    inputs: Annotated[list[str], Field(min_length=1)]
    threshold: NonNegative = 0.0


class AgentTable(Table):
    name: Name
    id: Annotated[int, Field(ge=0)]
    sensors: list[SensorTable] = []
    actuators: list[ActuatorTable] = []
    firmware: bool = False


class DisturbanceTable(Table):
    from_s: NonNegative
    to_s: NonNegative
    rate: list[float]

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.to_s < self.from_s:
            raise ValueError("to_s is before from_s. Swap them.")
        return self


class PlantTable(Table):
    A: Matrix | None = None
    B: Matrix | None = None
    C: Matrix | None = None


class SetpointChangeTable(Table):
    at_s: NonNegative
    name: str
    value: float


class SimulationTable(Table):
    seconds: Positive = 10.0
    x0: list[float] | None = None
    process_noise: list[NonNegative] | None = None
    measurement_noise: list[NonNegative] | None = None
    disturbances: list[DisturbanceTable] = []
    plant: PlantTable = PlantTable()
    setpoints: list[SetpointChangeTable] = []
    starts: list[NonNegative] = []
    stops: list[NonNegative] = []


def _known_format(version: int) -> int:
    if version != 1:
        raise ValueError(f"this release reads format 1, not {version}. Upgrade ebse-can.")
    return version


Format = Annotated[int, AfterValidator(_known_format)]


class NetworkFile(Table):
    format: Format
    name: Name
    rate_hz: Annotated[float, Field(ge=1e-3, le=MAX_RATE_HZ)] = 60.0
    bus: BusTable = BusTable()
    model: ModelTable
    observer: ObserverTable
    controller: ControllerTable | None = None
    reset: ResetTable = ResetTable()
    protocol: ProtocolTable = ProtocolTable()
    safety: SafetyTable = SafetyTable()
    trigger: TriggerTable = TriggerTable()
    agents: Annotated[list[AgentTable], Field(min_length=1), _at_most(MAX_AGENTS)]
    simulation: SimulationTable = SimulationTable()
