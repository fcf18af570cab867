"""Independent computations. Nothing here uses passigrid's own models."""

import json

import numpy as np
import scipy.linalg
import scipy.signal
from scipy.integrate import solve_ivp


def blocks(data):
    """Each unit's LM model (A, B, F, C), by scipy's own zero-order hold."""
    T, found = data["sample_time"], []
    for unit in data["dgu"] or data["subsystem"]:
        if data["dgu"]:
            R, L, C = unit["resistance"], unit["inductance"], unit["capacitance"]
            unit = {
                "A": [[0, 1 / C, 0], [-1 / L, -R / L, 0], [1 / T, 0, 0]],
                "B": [[0], [unit["source_voltage"] / L], [0]],
                "F": [[1 / C], [0], [0]],
                "C": [[1, 0, 0]],
            }
        A, B, F, C = (np.array(unit[key], dtype=float) for key in "ABFC")
        if data.get("domain") != "discrete":
            A, both, *_ = scipy.signal.cont2discrete((A, np.hstack([B, F]), C, 0), T)
            B, F = both[:, : B.shape[1]], both[:, B.shape[1] :]
        found.append((A, B, F, C))
    return found


def laplacian(data):
    index = {unit["id"]: i for i, unit in enumerate(data["dgu"] or data["subsystem"])}
    weights = np.zeros((len(index), len(index)))
    edges = [(*line["between"], 1 / line["resistance"], True) for line in data["line"]]
    edges += [(k["from"], k["to"], k["weight"], k["symmetric"]) for k in data["link"]]
    for source, sink, weight, both in edges:
        weights[index[sink], index[source]] += weight
        weights[index[source], index[sink]] += weight * both
    return np.diag(weights.sum(axis=1)) - weights


def least_eigenvalue(matrix):
    """With a unit diagonal, so that small entries count as much as large ones."""
    scale = np.abs(np.diag(matrix)) ** -0.5
    return np.linalg.eigvalsh((matrix + matrix.T) / 2 * np.outer(scale, scale))[0]


def lemmas(design):
    """The least eigenvalues of Lemma 1 and of Lemma 2, and the LM closed loop."""
    data, units = design.network.to_dict(), list(design.units.values())
    models, first = blocks(data), []
    for (A, B, F, C), u in zip(models, units, strict=True):
        Acl = A + B @ u.K
        cross = C.T / 2 - Acl.T @ u.P @ F
        lemma = np.block(
            [[u.P - Acl.T @ u.P @ Acl - u.Gamma, cross], [cross.T, u.D - F.T @ u.P @ F]]
        )
        first += [least_eigenvalue(lemma), least_eigenvalue(u.P)]
    A, B, F, C = (scipy.linalg.block_diag(*each) for each in zip(*models, strict=True))
    K, Gamma, D = (
        scipy.linalg.block_diag(*(getattr(u, k) for u in units)) for k in ("K", "Gamma", "D")
    )
    U = np.kron(laplacian(data), np.eye(len(models[0][3]))) @ C
    eps0 = min(u.eps0 for u in units)
    second = np.block([[Gamma - eps0 * np.eye(len(A)) + C.T @ U, U.T], [U, np.linalg.inv(D)]])
    return min(first), least_eigenvalue(second), A + B @ K - F @ U


class Circuit:
    """A microgrid's differential equations. The state is all V, all I, all s, all line currents."""

    def __init__(self, data):
        self.T, dgus = data["sample_time"], data["dgu"]
        self.index = {dgu["id"]: i for i, dgu in enumerate(dgus)}
        self.n = len(dgus)

        def column(key, missing=0.0):
            return np.array([d["actual"].get(key, d.get(key, missing)) for d in dgus])

        self.R, self.L, self.C = column("resistance"), column("inductance"), column("capacitance")
        self.source, self.reference = column("source_voltage"), column("reference")
        self.load, self.power = column("load_current"), column("load_power")
        self.conductance = 1 / column("load_resistance", np.inf)
        self.lines = [dict(line) for line in data["line"]]
        self.mode = ["on" if dgu["present"] else "isolate" for dgu in dgus]
        self.attached = [dgu["present"] for dgu in dgus]
        self.fed = np.array(self.attached, dtype=float)

    def rates(self, z, duty):
        n = self.n
        V, current, out = z[:n], z[n : 2 * n], np.zeros_like(z)
        knee = np.maximum(np.abs(V), self.reference / 2)
        into = current - self.fed * (self.load + self.conductance * V + self.power * V / knee**2)
        for k, line in enumerate(self.lines):
            a, b = (self.index[end] for end in line["between"])
            if line["closed"] and self.attached[a] and self.attached[b]:
                flow = (V[a] - V[b]) / line["resistance"]
                if line["inductance"]:
                    flow = z[3 * n + k]
                    out[3 * n + k] = (V[a] - V[b] - line["resistance"] * flow) / line["inductance"]
                into[a] -= flow
                into[b] += flow
        running = np.array([mode in ("on", "hold") for mode in self.mode])
        out[:n] = into / self.C
        out[n : 2 * n] = running * (self.source * duty - self.R * current - V) / self.L
        out[2 * n : 3 * n] = (
            np.array([mode == "on" for mode in self.mode]) * (V - self.reference) / self.T
        )
        return out

    def start(self, states):
        V = states[0::3]
        ends = [[self.index[end] for end in line["between"]] for line in self.lines]
        flows = [
            (V[a] - V[b]) / k["resistance"] for (a, b), k in zip(ends, self.lines, strict=True)
        ]
        return np.concatenate([V, states[1::3], states[2::3], flows])

    def act(self, entry, z):
        kind, i = entry["kind"], self.index.get(entry.get("unit"))
        settings = {"load": self.load, "load-power": self.power, "reference": self.reference}
        if kind in settings:
            settings[kind][i] = entry["value"]
        elif kind == "load-resistance":
            self.conductance[i] = 0 if entry["value"] == "open" else 1 / entry["value"]
        elif kind in ("lost", "removed"):
            self.mode[i] = entry.get("policy", "isolate")
            z[self.n + i] *= self.mode[i] == "hold"
            if self.mode[i] == "isolate":
                self.attached[i], self.fed[i] = False, 0.0
        elif kind in ("rejoined", "added"):
            self.mode[i] = "on"
        elif kind == "attached":
            self.attached[i] = True
        elif kind == "load-shed":
            self.fed[i] = 0.0
        elif kind in ("opened", "closed"):
            for line in self.lines:
                if set(line["between"]) == set(entry["between"]):
                    line["closed"] = kind == "closed"

    def states(self, z):
        return z[: 3 * self.n].reshape(3, self.n).T.ravel()


def _by_step(entries):
    found = {}
    for entry in entries:
        found.setdefault(entry["step"], []).append(entry)
    return found


def integrate(run):
    """The states that scipy's integrator gets from the recorded duties, each held over its step."""
    data = run.network.to_dict()
    circuit, events, rows = Circuit(data), _by_step(data["event"]), []
    z = circuit.start(run.states()[0])
    for step, duty in enumerate(run.inputs()):
        for entry in events.get(step, ()):
            circuit.act(entry, z)
        rows.append(circuit.states(z))
        solved = solve_ivp(
            lambda _, z, d: circuit.rates(z, d),
            (0, circuit.T),
            z,
            "DOP853",
            args=(duty,),
            rtol=1e-12,
            atol=1e-12,
        )
        z = solved.y[:, -1].copy()
    return np.array(rows)


def signal(run, name):
    """A column group of trajectory.bin, read as docs/results.md describes it."""
    widths = json.loads((run.folder / "trajectory.json").read_text())["signals"]
    rows = np.fromfile(run.folder / "trajectory.bin", "<f8").reshape(-1, sum(widths.values()))
    start = sum(list(widths.values())[: list(widths).index(name)])
    return rows[:, start : start + widths[name]]


def switched(run):
    """V and I of the switched linear circuit under the recorded duties, by matrix exponentials.

    The switches follow the run's events. Only the ramp of a returning unit's load is taken from
    the record.
    """
    circuit, events = Circuit(run.network.to_dict()), _by_step(run.summary["events"])
    z, rows, ramping = circuit.start(run.states()[0]), [], set()
    size = len(z)
    for step, (duty, load) in enumerate(zip(run.inputs(), signal(run, "load"), strict=True)):
        for entry in events.get(step, ()):
            circuit.act(entry, z)
            i = circuit.index.get(entry.get("unit"))
            if entry["kind"] in ("rejoined", "added"):
                ramping.add(i)
        for i in ramping:
            circuit.fed[i] = load[i] / circuit.load[i]
        if step == 0 or step in events:
            idle = circuit.rates(np.zeros(size), 0 * duty)
            A = np.column_stack([circuit.rates(e, 0 * duty) - idle for e in np.eye(size)])
            both = np.block([[A, np.eye(size)], [np.zeros((size, 2 * size))]])
            transition, forcing = np.split(scipy.linalg.expm(both * circuit.T)[:size], 2, axis=1)
        rows.append(circuit.states(z))
        z = transition @ z + forcing @ circuit.rates(np.zeros(size), duty)
    return without_integrators(np.array(rows))


def without_integrators(states):
    return np.delete(states, np.s_[2::3], axis=1)
