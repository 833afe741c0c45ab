import codecs
import re
import unicodedata

import control
import numpy as np
import pytest
import scipy.io
import scipy.signal

from ebse_can import DesignError, InputError, load_network, write_network
from tests.support import CONFIGS, SHARED, cli, needs_shared, network, network_from, raw_config

REACTOR = (CONFIGS / "batch_reactor.toml").read_text()
FIVE = ["batch_reactor", "cube", "rav4", "tclab", "two_tanks"]


def load_text(folder, text):
    (folder / "net.toml").write_bytes(text if isinstance(text, bytes) else text.encode())
    return load_network(folder / "net.toml")


@needs_shared
@pytest.mark.parametrize("name", FIVE)
def test_the_given_networks_are_shipped_unchanged(name):
    given = SHARED / "networks" / f"{name}.toml"
    assert (CONFIGS / given.name).read_bytes() == given.read_bytes()
    assert load_network(given).name == name


def test_gains_match_python_control():
    net, raw = network("batch_reactor"), raw_config("batch_reactor")
    system = control.c2d(control.ss(*(raw["model"][m] for m in "ABC"), 0), 1 / 60)
    np.testing.assert_allclose(net.A, system.A, atol=1e-12)
    np.testing.assert_allclose(net.F, -control.dlqr(system, np.eye(4), np.eye(2))[0], atol=1e-9)
    predictor = control.dlqe(net.A, np.eye(4), net.C, 2.5e-5 * np.eye(4), 1e-4 * np.eye(2))[0]
    np.testing.assert_allclose(net.A @ net.L, predictor, atol=1e-9)
    assert not net.A.flags.writeable


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        ("[0, 1, 0, 0]]", "[0, 1, 0]]", "model.C: wrong shape: it has 3 entries in row 2.*2x4"),
        ("B = [[0, 0], ", "B = [", "model.B: wrong shape: it is 3x2, but must be 4x2"),
        ("R = [1e-4, 1e-4]", "R = [1e-4]", "observer.kalman.R: wrong shape"),
        ("R = [1e-4, 1e-4]", "R = [1e-4, 0]", "R: not symmetric and positive definite"),
        ('outputs = ["y2"]', 'outputs = ["Y2"]', r"agents\[1\].sensors\[0\].*Did you mean 'y2'"),
        ('outputs = ["y2"]', 'outputs = ["y1"]', "'y1' is repeated.*Keep it in one group"),
        ('name = "x2"', 'name = "x1"', r"model.states\[1\].name: 'x1' is repeated"),
        ('name = "u1"', 'name = "y1"', r"model.inputs\[0\].name: 'y1' is repeated"),
        ("id = 2", "id = 1", r"agents\[1\].id: 1 is repeated"),
        ('sensors = [{ outputs = ["y2"], threshold = 0.04 }]', "", "no agent owns 'y2'. Add it"),
        ('"y2"], threshold = 0.04', '"y2"]', "threshold: the paper's trigger needs one"),
        ("threshold = 0.02", "treshold = 0.02", "treshold: unknown key. Did you mean 'threshold'"),
        ("threshold = 0.02", "threshold = -1", "found -1, but it should be greater than or equal"),
        ("threshold = 0.02", 'threshold = "1"', "should be a valid number"),
        ("threshold = 0.02", "threshold = nan", "should be a finite number"),
        ("threshold = 0.02", "threshold = 0,02", "not valid TOML.*line 51"),
        ("format = 1", "format = 2", "reads format 1, not 2. Upgrade"),
        ("range = [-30, 30]", "range = [30, -30]", "is empty. Write it as"),
        ("resolution = 1e-3", "resolution = 1e-30", "need more than 40 bits"),
        ("[observer]", "[observer]\nL = [[1]]", "exactly one of L, kalman, poles; found L and"),
        ("x0 = [1, -0.5, 0.5, 0]", "x0 = [1]", "simulation.x0: 1 entries, but there must be 4"),
        ("[reset]", '[trigger]\nrule = "budget"\ntolerance = {x9 = 1}\n[reset]', "no state 'x9'"),
        ("[reset]", "[trigger]\ntolerance = {x1 = 1}\n[reset]", 'Add rule = "budget"'),
        ("[bus]", "[bus]\ndata_bitrate = 2e6", "Add fd = true"),
    ],
)
def test_a_mistake_is_named_with_its_place_and_cure(tmp_path, old, new, expected):
    assert old in REACTOR
    with pytest.raises(InputError, match=f"net.toml: .*{expected}"):
        load_text(tmp_path, REACTOR.replace(old, new, 1))


def test_unstable_designs_are_refused():
    with pytest.raises(DesignError, match=r"\(I-LC\)A is unstable.*current-estimate gain"):
        network("batch_reactor", observer={"L": [[0, 0]] * 4})
    wrong_sign = (-network("batch_reactor").F).tolist()
    with pytest.raises(DesignError, match=r"A\+BF is unstable.*Check the sign"):
        network("batch_reactor", controller={"F": wrong_sign})
    assert network("batch_reactor", controller={"K": wrong_sign}).F.tolist() != wrong_sign
    raw = raw_config("rav4")
    raw["model"]["C"] = [[0, *row[1:]] for row in raw["model"]["C"]]
    with pytest.raises(DesignError, match=r"not detectable.*Add a sensor"):
        network_from(raw)


def test_limits(tmp_path):
    agents = [{"name": f"a{i}", "id": i} for i in range(65)]
    with pytest.raises(InputError, match="agents: 65 entries, but the limit is 64"):
        network("tclab", agents=agents)
    with pytest.raises(InputError, match="larger than the limit of 8 MB"):
        load_text(tmp_path, "#" * 9_000_000)
    with pytest.raises(InputError, match=r"absent\.toml: cannot read it"):
        load_network(tmp_path / "absent.toml")


@pytest.mark.parametrize(
    "encode",
    [
        lambda text: codecs.BOM_UTF8 + text.replace("\n", "\r\n").encode(),
        lambda text: text.encode("utf-16"),
        lambda text: text.encode("utf-16-le"),
        lambda text: text.encode("cp1252"),
        lambda text: unicodedata.normalize("NFD", text).encode(),
        lambda text: text.replace("\n", "\r").encode(),
    ],
)
def test_a_file_loads_however_it_was_saved(tmp_path, encode):
    text = (CONFIGS / "tclab.toml").read_text().replace("degC", "°C").replace("tclab", "café")
    saved = load_text(tmp_path, encode(text))
    assert saved.states[0].unit == "°C"
    assert saved.fingerprint == load_text(tmp_path, text).fingerprint


@pytest.mark.parametrize(("name", "encoding"), [("Печка", "cp1251"), ("加热器", "gbk")])
def test_another_code_page_is_not_misread_in_silence(tmp_path, name, encoding):
    (path := tmp_path / "net.toml").write_text(REACTOR.replace("x1", name), encoding)
    assert "Save the file as UTF-8" in cli("dbc", path, "--out", tmp_path / "x.dbc").stderr


def test_the_fingerprint_is_of_what_the_file_says(tmp_path):
    original = load_text(tmp_path, REACTOR).fingerprint
    for same in (
        "# a comment\n" + REACTOR.replace(" = ", "   =   "),
        REACTOR.partition("[simulation]")[0],
        REACTOR.replace("format = 1", "format = 1\nrate_hz = 60.0"),
        REACTOR.replace("R = [1, 1]", "R = [[1.0, 0], [-0.0, 1]]"),
    ):
        assert load_text(tmp_path, same).fingerprint == original
    for old, new in (("0.04", "0.041"), ("1.38", "1.39"), ("period_s = 2", "period_s = 3")):
        assert load_text(tmp_path, REACTOR.replace(old, new)).fingerprint != original


@pytest.mark.parametrize(
    "reference",
    [
        '"m.mat"',
        '"m.npz"',
        '"A.npy"',
        '"A.csv"',
        '"de.csv"',
        '"A.txt"',
        '{file = "m.mat", name = "Ac"}',
    ],
)
def test_matrices_from_files(tmp_path, reference):
    A = np.array(raw_config("batch_reactor")["model"]["A"])
    scipy.io.savemat(tmp_path / "m.mat", {"A": A, "Ac": A})
    np.savez(tmp_path / "m.npz", A=A)
    np.save(tmp_path / "A.npy", A)
    np.savetxt(tmp_path / "A.csv", A, delimiter=",")
    np.savetxt(tmp_path / "A.txt", A, header="the plant")
    german = (tmp_path / "A.csv").read_text().replace(",", ";").replace(".", ",")
    (tmp_path / "de.csv").write_text(f"Systemmatrix;;;\r\n\r\n{german};;;\r\n", encoding="utf-16")
    text = re.sub(r"A = \[\n.*?\n\]", f"A = {reference}", REACTOR, flags=re.DOTALL)
    assert load_text(tmp_path, text).fingerprint == network("batch_reactor").fingerprint


@pytest.mark.parametrize(
    ("name", "content", "expected"),
    [
        ("m.mat", b"not a MATLAB file" * 20, "cannot read it"),
        ("m.npz", b"PK", "cannot read it"),
        ("m.csv", b"1,2\n3\n", "line 2: 1 cells after rows of 2"),
        ("m.csv", b"1,2\n3,x\n", "line 2.*not a row of numbers"),
        ("m.csv", b"1,\n3,4\n", "line 1: a cell has no number"),
        ("m.csv", b"#DIV/0!,2\n3,4\n", "line 1.*not a row of numbers"),
    ],
)
def test_a_bad_matrix_file_is_named(tmp_path, name, content, expected):
    (tmp_path / name).write_bytes(content)
    text = re.sub(r"C = .*", f'C = "{name}"', REACTOR)
    with pytest.raises(InputError, match=f"model.C: .*{name}.*{expected}"):
        load_text(tmp_path, text)


def test_observer_poles():
    net = network("batch_reactor", observer={"poles": [-10, -12, "-8+3j", [-8, -3]]})
    poles = np.sort_complex(np.log(np.linalg.eigvals(net.error_dynamics).astype(complex)) * 60)
    np.testing.assert_allclose(poles, [-12, -10, -8 - 3j, -8 + 3j], atol=1e-6)
    redundant = network("cube", observer={"poles": list(range(-12, -4))})  # six gyros see one state
    assert np.abs(np.linalg.eigvals(redundant.error_dynamics)).max() == pytest.approx(
        np.exp(-5 / 60)
    )


@pytest.mark.parametrize("make", [control.ss, scipy.signal.StateSpace])
def test_a_network_from_a_system(tmp_path, make):
    raw, expected = raw_config("batch_reactor"), network("batch_reactor")
    channel = {"range": (-30, 30), "resolution": 1e-3}
    tables = {
        "observer": {"L": expected.L},
        "controller": {"K": -expected.F},
        "agents": raw["agents"],
    }
    tables |= {"outputs": [channel] * 2, "inputs": [channel] * 2}
    for system in (
        make(*(raw["model"][m] for m in "ABC"), np.zeros((2, 2))),
        make(expected.A, expected.B, expected.C, np.zeros((2, 2)), dt=1 / 60),
    ):
        written = write_network(tmp_path / "reactor.toml", system, **tables)
        loaded = load_network(tmp_path / "reactor.toml")
        assert (loaded.fingerprint, loaded.rate_hz) == (written.fingerprint, 60)
        np.testing.assert_allclose(
            loaded.A + loaded.B @ loaded.F, expected.A + expected.B @ expected.F
        )
    direct = make(expected.A, expected.B, expected.C, np.diag([0.5, 0]), dt=1 / 60)
    assert write_network(tmp_path / "direct.toml", direct, **tables).C[0, 4] == 0.5
    with pytest.raises(InputError, match="wrong shape"):
        write_network(tmp_path / "d.toml", make([[0.0]], [[1]], [[1]], [[1]]), **tables)
    assert not (tmp_path / "d.toml").exists()
