"""What the keys do."""

from collections.abc import Callable
from concurrent.futures import Future
from functools import partial

from ebse_can.demo.fleet import AgentProcess, BoardState
from ebse_can.demo.push import choose_push, states_by_interest
from ebse_can.demo.session import Session
from ebse_can.network.end_stops import Posture
from ebse_can.network.model import Network
from ebse_can.wire.messages import Order

_SETPOINT_STEPS = 20  # presses from one end of the range to the other
_NO_SETPOINTS = "This network has no set-points. Try: ebse-can demo four_tanks --seconds 300"


class Controls:
    """`notice` says what the last key did, or why it did nothing."""

    def __init__(self, network: Network, session: Session) -> None:
        self._network, self._session = network, session
        self._push = choose_push(network)
        self.states = states_by_interest(network, self._push)  # the first ones are plotted
        self._board, self._setpoint = len(network.agents) - 1, 0
        self.notice = "" if network.setpoints else _NO_SETPOINTS
        self.interventions = 0
        self.quit = False
        self._actions: dict[str, Callable[[], str]] = {
            "p": self._push_plant,
            " ": self._push_plant,
            "+": partial(self._move_setpoint, 1),
            "=": partial(self._move_setpoint, 1),
            "-": partial(self._move_setpoint, -1),
            "s": self._next_setpoint,
            "g": partial(self._order, Order.START),
            "x": partial(self._order, Order.STOP),
            "k": self._kill,
            "r": self._restart,
            "b": self._next_board,
            "u": self._stand_up,
            "v": self._next_state,
            "q": self._quit,
        }

    @property
    def board(self) -> AgentProcess:
        """The one that `k` and `r` act on."""
        return self._session.agents[self._board]

    @property
    def legend(self) -> dict[str, str]:
        setpoint = {"+ -": "set-point"} if self._network.setpoints else {}
        setpoint |= {"s": "next"} if len(self._network.setpoints) > 1 else {}
        setpoint |= {"g": "go", "x": "stop"} if self._network.file.safety.latch else {}
        boards = {"k": "kill", "r": "restart", "b": "board"}
        return {"p": "push"} | setpoint | boards | {"v": "view", "q": "quit"}

    def press(self, key: str) -> None:
        if action := self._actions.get(key.lower()):
            self.notice = action()

    def _push_plant(self) -> str:
        if self._session.tick < 0:
            return "The plant does not run yet."
        push, state = self._push, self._network.states[self._push.state]
        self._session.push(push)
        self._push = push.reversed()  # so that many pushes do not add up
        self.interventions += 1
        size = push.per_tick[push.state] * push.ticks
        return f"Pushed {state.name} by {size:+.3g} {state.unit}".rstrip() + "."

    def _move_setpoint(self, sign: int) -> str:
        if not self._network.setpoints:
            return _NO_SETPOINTS
        setpoint, changes = self._network.setpoints[self._setpoint], self._session.setpoints
        channel, before = setpoint.channel, changes.wanted[setpoint.name]
        step = max(1, round((channel.high - channel.low) / _SETPOINT_STEPS)) * channel.resolution
        count = channel.count(before + sign * step)
        if count == channel.count(before):
            return f"{setpoint.name} is at the end of its range."
        changes.ask(setpoint.name, value := count * channel.resolution)
        self.interventions += 1
        owner = self._network.agents[setpoint.owner].name
        return f"Asked {owner} to set {setpoint.name} to {value:g} {channel.unit}".rstrip() + "."

    def _order(self, order: Order) -> str:
        if not self._network.file.safety.latch:
            return "This network always runs. Try: ebse-can demo winder"

        def tell(answer: Future[int]) -> None:
            error = answer.exception()
            self.notice = str(error or f"From tick {answer.result()}: {order.name.lower()}.")

        self.interventions += 1
        self._session.orders.ask(order).add_done_callback(tell)
        return f"Asked the network to {order.name.lower()}."

    def _next_setpoint(self) -> str:
        if not (setpoints := self._network.setpoints):
            return _NO_SETPOINTS
        self._setpoint = (self._setpoint + 1) % len(setpoints)
        return f"+ and - now change {setpoints[self._setpoint].name}."

    def _refusal(self) -> str | None:
        """With every board gone, the network would start anew at tick 0, but not the plant."""
        others = (each for each in self._session.agents if each is not self.board)
        if any(each.state is BoardState.RUNNING for each in others):
            return None
        return (
            f"{self.board.member.name} stays: another board must run, to keep the network's time."
        )

    def _kill(self) -> str:
        name = self.board.member.name
        if self.board.state is BoardState.KILLED:
            return f"{name} is dead already. Press r to restart it."
        if refusal := self._refusal():
            return refusal
        self.board.kill()
        self.interventions += 1
        return f"Killed {name}. The others will notice, and then go safe. r restarts it."

    def _restart(self) -> str:
        if self.board.state is not BoardState.KILLED and (refusal := self._refusal()):
            return refusal
        self.board.kill()
        self.board.restart()
        self.interventions += 1
        return f"Restarted {self.board.member.name}. It takes the estimate from the others."

    def _stand_up(self) -> str:
        if self._session.recent.posture is not Posture.FALLEN:
            return "The plant has not fallen."
        self._session.rig.stand_up()
        self.interventions += 1
        return "Stood the plant up."

    def _next_board(self) -> str:
        self._board = (self._board + 1) % len(self._network.agents)
        return f"k and r now act on {self.board.member.name}."

    def _next_state(self) -> str:
        self.states = self.states[1:] + self.states[:1]
        return f"The first plot is now {self._network.states[self.states[0]].name}."

    def _quit(self) -> str:
        self.quit = True
        return "Stopping the daemons."
