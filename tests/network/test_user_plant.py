import json

import numpy as np
import pytest

from ebse_can.errors import InputError
from ebse_can.network.plant import Plant
from ebse_can.network.user_plant import make_plant
from tests.support import cli, network, read_table

TANKS = "ebse_can.examples.four_tanks:FourTanks"


def test_a_linear_function_is_the_files_own_plant(tmp_path):
    net = network("batch_reactor")
    model = net.file.model
    (tmp_path / "linear.py").write_text(
        f"from numpy import dot\ndef f(t, x, u): return dot({model.A}, x) + dot({model.B}, u)\n"
    )
    arguments = 7, [1.0, 2.0, 3.0, 4.0], [1.0, -1.0], [3.0, 2.0]
    own = make_plant(net, 1, 0.004, f"{tmp_path}/linear.py:f").step(*arguments)
    np.testing.assert_allclose(own, Plant(net, 1, 0.004).step(*arguments), atol=1e-6)


def test_the_square_root_tanks_reach_their_set_point(tmp_path):
    done = cli(
        "simulate",
        "four_tanks",
        "--plant",
        TANKS,
        "--seconds=480",
        "--json",
        "--out",
        tmp_path / "t.csv",
    )
    assert read_table(tmp_path / "t.csv")["true_h1"][-1] == pytest.approx(14, abs=0.06)
    assert json.loads(done.stdout)["guaranteed"] == 1


@pytest.mark.parametrize(
    ("number", "source", "text"),
    [
        (0, "x = 1", "has no attribute 'P'"),
        (1, "P = 1", "has neither derivative"),
        (2, "def P(t, x, u): return [1]", "must give 4 finite numbers"),
        (3, "def P(t, x, u): return 1 / 0", r"ZeroDivisionError.*bad3.py:1"),
        (4, "def P(:", "SyntaxError"),
        (
            5,
            "class P:\n def step(s, t, x, u): return x\n def outputs(s, x): return x",
            "must give 2",
        ),
    ],
)
def test_a_plant_that_will_not_do_is_named(tmp_path, number, source, text):
    (tmp_path / f"bad{number}.py").write_text(source)
    with pytest.raises(InputError, match=text):
        make_plant(network("four_tanks"), 0, 0.0, f"{tmp_path}/bad{number}.py:P")
