"""A session with no processes, for the view and the keys."""

from types import SimpleNamespace

import numpy as np

from ebse_can.client.estimates import Estimate
from ebse_can.core.membership import Status
from ebse_can.core.protocol import Protocol
from ebse_can.demo.controls import Controls
from ebse_can.demo.fleet import BoardState
from ebse_can.demo.recent import Recent
from ebse_can.demo.setpoints import SetpointChanges
from ebse_can.demo.view import draw
from ebse_can.watch.monitor import Monitor


def estimate(network, tick, deviation=0.0, faults=()):
    state = network.by_state(network.operating_point + deviation)
    return Estimate(tick, 0.0, 0.0, state, {}, Status(tuple(faults)))


class Board:
    def __init__(self, member):
        self.member, self.state, self.latest = member, BoardState.RUNNING, None

    def kill(self):
        self.state = BoardState.KILLED

    def restart(self):
        self.state = BoardState.STARTING


class Stage:
    def __init__(self, network, ticks=1800):
        self.network, self.protocol, self.pushes = network, Protocol(network), []
        self.session = SimpleNamespace(
            tick=-1,
            recent=Recent(self.protocol, ticks),
            monitor=Monitor(self.protocol),
            agents=[Board(member) for member in network.agents],
            setpoints=SetpointChanges(network, lambda rank, values: 0),
            push=self.pushes.append,
        )
        self.controls = Controls(network, self.session)

    def play(self, ticks, plant=lambda tick: 0.0, error=0.0):
        network, session = self.network, self.session
        outputs = np.array([each.operating_point for each in network.outputs])
        for tick in range(session.tick + 1, session.tick + 1 + ticks):
            session.tick, latest = tick, estimate(network, tick, plant(tick) + error)
            session.recent.add_plant(tick, np.full(len(network.states), plant(tick)), outputs)
            session.recent.add_estimate(latest)
            for board in session.agents:
                board.latest = latest
        return self

    def press(self, keys):
        for key in keys:
            self.controls.press(key)
        return self.controls.notice

    def lines(self, size=(80, 24)):
        return draw(self.network, self.session, self.controls, 0.0, size).plain.split("\n")
