"""Matrices as MATLAB text, as flat lists, and from files."""

import numpy as np
import pytest
import scipy.io
import scipy.sparse

from passigrid import ScenarioError
from scenarios import limits
from scenarios.builder import build

UNIT = {"A": [[0, 1], [-2, -1]], "B": [[0], [1]], "F": [[0], [1]], "C": [[1, 1]], "x0": [1, 0]}


@pytest.fixture
def network(tmp_path):
    def make(design=None, **changes):
        top = {"format": 1, "domain": "continuous", "sample_time": 0.05, "steps": 10}
        shared = {"defaults": {"subsystem": UNIT | changes}, "design": design or {}}
        return build({**top, **shared, "subsystem": [{"id": "a"}]}, folder=tmp_path)

    return make


@pytest.mark.parametrize(
    "changes",
    [
        {"A": "[0 1; -2 -1]", "B": "[0; 1]", "F": "[0 1]'", "C": "[1, 1];", "x0": "[1; 0]"},
        {"A": "[0, ... first row\n 1  % position\n −2e0\t-1.\n]"},
        {"B": [0, 1], "F": np.array([0, 1]), "C": [1, 1], "x0": np.array([[1], [0]])},
        {"A": [np.array([0, 1]), np.array([-2, -1])]},
    ],
)
def test_other_forms_of_the_same_matrices(network, changes):
    assert network(**changes) == network()


def test_flat_lists_of_a_single_state_and_diagonal_weights(network):
    unit = network(A=-1, B=[1, 2], F=[3, 4], C=[5, 6], x0=1).subsystem[0]
    assert (unit.B, unit.F, unit.C) == (((1, 2),), ((3, 4),), ((5,), (6,)))
    assert network({"state_weight": "diag([1 2])"}).design.state_weight == ((1, 0), (0, 2))


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        ("[0 1; 2 - 1]", "'-' is not a number"),
        ("[0 1; 2]", "unequal lengths"),
        ("[0 1; 2 1i]", "plain number"),
        ("[0,,1; 2 1]", "not a number"),
        ("[0 1; 2 1", "must be a matrix"),
        ("[0 1; 2 1] * 2", "must be a matrix"),
        ("[" + "0 " * 33 + "]", "the limit is 32"),
    ],
    ids=range(7),
)
def test_bad_text_is_refused(network, text, reason):
    with pytest.raises(ScenarioError, match=f"A: .*{reason}"):
        network(A=text)


def test_matrices_from_files(network, tmp_path):
    scipy.io.savemat(tmp_path / "m.mat", UNIT | {"A2": scipy.sparse.csc_array(UNIT["A"])})
    scipy.io.savemat(tmp_path / "z.mat", UNIT, do_compression=True)
    np.savez(tmp_path / "m.npz", **UNIT | {"B": [0, 1], "Q": np.eye(2)})
    for name in ("m.mat", "z.mat", "m.npz"):
        assert network(**dict.fromkeys(UNIT, name)) == network()
    assert network(A="m.mat#A2") == network()
    assert network({"state_weight": "m.npz#Q"}).design.state_weight == ((1, 0), (0, 1))


def test_a_refused_file_is_unpacked_once(network, tmp_path, monkeypatch):
    (tmp_path / "m.mat").write_bytes(b"damaged" * 30)
    calls, loadmat = [], scipy.io.loadmat
    monkeypatch.setattr(scipy.io, "loadmat", lambda file: calls.append(file) or loadmat(file))
    with pytest.raises(ScenarioError, match=r"x0: .*cannot be read as numbers"):
        network(**dict.fromkeys(UNIT, "m.mat"))
    assert len(calls) == 1


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return open, (str(self.path), "w")


@pytest.mark.slow
def test_bad_files_are_refused_and_nothing_is_unpickled(network, tmp_path):
    huge = np.zeros(limits.FILE_BYTES // 8 + 1)
    np.savez(tmp_path / "m.npz", A=np.array([Trap(tmp_path / "ran")]), Z=[[1j]], W=np.eye(33))
    np.savez_compressed(tmp_path / "huge.npz", A=huge)
    scipy.io.savemat(tmp_path / "huge.mat", {"A": huge}, do_compression=True)
    (tmp_path / "new.mat").write_bytes(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    (tmp_path / "text.mat").write_bytes(b"0 1\n-2 -1\n")
    (tmp_path / "octave.mat").write_bytes(b"# Created by Octave\n# name: A\n")
    for name, reason in {
        "octave.mat": "Octave's own formats; save it with -v7",
        "m.npz": "holds Python objects",
        "m.npz#Z": "not a matrix of real numbers",
        "m.npz#W": "the limit is 32",
        "m.npz#B": r"no variable 'B', but \['A', 'W', 'Z'\]",
        "huge.npz": "unpacks to more than the limit",
        "huge.mat": "unpacks to more than the limit",
        "new.mat": "save it with -v7",
        "text.mat": "cannot be read as numbers",
        "none.mat": "No such file",
    }.items():
        with pytest.raises(ScenarioError, match=reason) as error:
            network(A=name)
        assert len(error.value.problems) == 1
    assert not (tmp_path / "ran").exists()
