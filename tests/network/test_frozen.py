"""Checked tables are plain, frozen objects."""

import pickle
from dataclasses import FrozenInstanceError

import pytest

from ebse_can import load_network
from ebse_can.network.schema import BusTable, StateTable
from tests.support import ROOT


def test_a_network_file_is_frozen_and_survives_pickling():
    file = load_network(ROOT / "configs/two_tanks.toml").file
    assert pickle.loads(pickle.dumps(file)) == file
    with pytest.raises(FrozenInstanceError):
        file.bus.fd = True
    changed = file.model_copy(update={"name": "other"})
    assert (changed.name, changed.model, file.name) == ("other", file.model, "two_tanks")


def test_a_table_takes_its_own_keys_only():
    assert BusTable(fd=True).model_dump(exclude_defaults=True) == {"fd": True}
    with pytest.raises(TypeError, match="has no speed"):
        BusTable(speed=1)
    with pytest.raises(TypeError, match="needs name"):
        StateTable()
