"""Sites of converters on short cables, and their closed loop by a model of its own."""

import numpy as np
import scipy.linalg
import scipy.optimize

import passigrid
from tests.support.cases import log_uniform

NETWORK = {"format": 2, "plant": {"input_delay": 1}}


def converter(rng, volts, watts, T, droop):
    """A boost on a battery of +-15 % in seven cases of ten, and else a buck."""
    boost = rng.random() < 0.7
    source = volts * (rng.uniform(0.4, 0.75) if boost else rng.uniform(1.3, 2.2))
    low, high = sorted((source, volts))
    amperes = watts / low
    keys = {
        "resistance": log_uniform(rng, 0.003, 0.02) * low / amperes,
        "inductance": low * (1 - low / high) * T / (log_uniform(rng, 0.05, 0.4) * amperes),
        "capacitance": 2 * log_uniform(rng, 2e-3, 30e-3) * watts / volts**2,
        "source_voltage": source,
        "reference": volts,
        "droop": droop * volts**2 / watts,
    }
    if boost:
        limits = {"source_range": [0.85 * source, 1.15 * source], "current_limit": 1.5 * amperes}
        keys |= {"converter": "boost", **limits}
    return keys


def cable_site(rng):
    """2 to 5 converters around 1 to 3 buses, which draw 20 to 80 % of the ratings.

    A cable drops 0.01 to 0.3 % at its rating, and has an L/R of 30 us to 1 ms.
    """
    size, count = int(rng.integers(2, 6)), int(rng.integers(1, 4))
    volts, T = float(rng.choice([48, 380, 750])), 1 / log_uniform(rng, 10e3, 50e3)
    ratings = [volts * log_uniform(rng, 10, 100) for _ in range(size)]
    droop = rng.choice([0, 0.02, 0.05])

    def bus(k, watts):
        capacitance = 2 * log_uniform(rng, 2e-3, 30e-3) * watts / volts**2
        power = rng.uniform(0.2, 0.8) * watts
        return {"id": f"b{k}", "capacitance": capacitance, "load_power": power}

    def line(a, b, watts):
        R = log_uniform(rng, 1e-4, 3e-3) * volts**2 / watts
        return {"between": [a, b], "resistance": R, "inductance": R * log_uniform(rng, 3e-5, 1e-3)}

    dgus = [{"id": i} | converter(rng, volts, watts, T, droop) for i, watts in enumerate(ratings)]
    shares = rng.dirichlet(np.full(count, 3.0)) * sum(ratings)
    buses = [bus(k, watts) for k, watts in enumerate(shares)]
    lines = [line(i, f"b{rng.integers(count)}", watts) for i, watts in enumerate(ratings)]
    lines += [line(f"b{rng.integers(k)}", f"b{k}", sum(ratings)) for k in range(1, count)]
    return NETWORK | {"sample_time": T, "dgu": dgus, "bus": buses, "line": lines}


def longest_time_constant(site):
    return max(line.get("inductance", 0) / line["resistance"] for line in site["line"])


def with_bound(site, tau):
    """The network of this site, with that `line_time_constant`, or with none."""
    return passigrid.build(**site, design={"line_time_constant": tau} if tau else {})


def with_cables(site, time_constants, capacitors=1.0):
    """The site with these L/R of its lines, and these factors on its buses' capacitors."""
    times = np.broadcast_to(time_constants, len(site["line"]))
    factors = np.broadcast_to(capacitors, len(site["bus"]))
    return site | {
        "line": [
            line | {"inductance": line["resistance"] * time}
            for line, time in zip(site["line"], times, strict=True)
        ],
        "bus": [
            bus | {"capacitance": bus["capacitance"] * factor}
            for bus, factor in zip(site["bus"], factors, strict=True)
        ],
    }


class SiteModel:
    """Small signals around the power flow, with `load` times the buses' constant power.

    The state is the nodes' voltages, the converters' currents, their integrators, the currents of
    the lines that have an inductance, and the duty cycles that act next. With `as_currents`, the
    loads draw constant currents from that operating point on.
    """

    def __init__(self, site, load=1.0, as_currents=False):
        self.site = site
        dgus, nodes, lines = site["dgu"], site["dgu"] + site["bus"], site["line"]
        m, n = len(dgus), len(nodes)
        place = {node["id"]: k for k, node in enumerate(nodes)}
        ends = [[place[end] for end in line["between"]] for line in lines]
        incidence = np.array([np.eye(n)[a] - np.eye(n)[b] for a, b in ends])
        R, L = (np.array([k.get(key, 0) for k in lines]) for key in ("resistance", "inductance"))
        power = load * np.array([node.get("load_power", 0.0) for node in nodes])
        self.V, self.output = self._power_flow(incidence.T / R @ incidence, power)

        coils = L > 0
        size = n + 3 * m + coils.sum()
        currents = slice(n + 2 * m, size - m)
        A = np.zeros((size, size))
        slopes = np.zeros(n) if as_currents else power / self.V**2
        A[:n, :n] = np.diag(slopes) - incidence[~coils].T / R[~coils] @ incidence[~coils]
        A[:n, currents] = -incidence[coils].T
        A[currents, :n] = incidence[coils] / L[coils, None]
        A[currents, currents] = -np.diag(R[coils] / L[coils])
        self.own = [[k, n + k, n + m + k, size - m + k] for k in range(m)]
        for k, own in enumerate(self.own):
            A[np.ix_(own[:3], own)] += self._converter(dgus[k], self.V[k], self.output[k])
        self.capacitances = np.array([node["capacitance"] for node in nodes])
        A[:n] /= self.capacitances[:, None]
        self.A = A

    def _power_flow(self, Y, power):
        dgus = self.site["dgu"]
        m = len(dgus)
        reference = np.array([dgu["reference"] for dgu in dgus])
        droop = np.array([dgu.get("droop", 0) for dgu in dgus])

        def residual(V):
            fed = Y @ V + power / V
            return np.concatenate([V[:m] + droop * fed[:m] - reference, fed[m:] / Y.diagonal()[m:]])

        V = scipy.optimize.fsolve(residual, np.full(len(Y), reference.mean()))
        return V, (Y @ V + power / V)[:m]

    def _converter(self, dgu, V, output):
        """The output current and the rates of I and s, from V, I, s and the duty cycle."""
        source, R = dgu["source_voltage"], dgu["resistance"]
        out, across = np.array([0, 1, 0, 0.0]), np.array([-1, -R, 0, source])
        if dgu.get("converter") == "boost":
            current = (source - np.sqrt(source**2 - 4 * R * V * output)) / (2 * R)
            ratio = (source - R * current) / V
            out, across = np.array([0, ratio, 0, -current]), np.array([-ratio, -R, 0, V])
        error = np.eye(4)[0] + dgu.get("droop", 0) * out
        return np.array([out, across / dgu["inductance"], error / self.site["sample_time"]])

    def is_within_limits(self):
        """Whether no boost's current is beyond its limit, which the certificate assumes."""
        return all(
            abs(V * output / dgu["source_voltage"]) < 0.95 * dgu.get("current_limit", np.inf)
            for dgu, V, output in zip(self.site["dgu"], self.V, self.output, strict=False)
        )

    def loop(self, controllers):
        """The sampled closed loop. A last state, which stands still, is a load on the last bus.

        A controller is a gain K, or A, B, C and D, over [V, I, s, the duty cycle that acts next].
        Its own states then take the place of s.
        """
        A = np.pad(self.A, (0, 1))
        A[len(self.V) - 1, -1] = -1 / self.capacitances[-1]
        loop = scipy.linalg.expm(A * self.site["sample_time"])
        for own, controller in zip(self.own, controllers, strict=True):
            *_, s, duty = own
            loop[duty] = 0
            if isinstance(controller, np.ndarray):
                loop[duty, own] = controller[0]
                continue
            Ak, Bk, Ck, Dk = controller
            states = np.arange(len(Ak)) + len(loop) - 1
            loop = np.insert(np.insert(loop, [-1] * len(Ak), 0, 0), [-1] * len(Ak), 0, 1)
            loop[s] = 0
            loop[duty, own], loop[duty, states] = Dk[0], Ck[0]
            loop[np.ix_(states, own)], loop[np.ix_(states, states)] = Bk, Ak
        return loop

    def radius(self, controllers):
        return float(np.abs(np.linalg.eigvals(self.loop(controllers)[:-1, :-1])).max())

    def time_constant(self, controllers):
        """That of the slowest mode, in s."""
        return -self.site["sample_time"] / np.log(self.radius(controllers))

    def load_step(self, controllers, samples):
        """The last bus's voltage at each sample after a step of 1 A, and where it comes to rest."""
        loop, bus = self.loop(controllers), len(self.V) - 1
        states = np.eye(len(loop))[:, -1:]
        rest = np.linalg.solve(np.eye(len(loop) - 1) - loop[:-1, :-1], loop[:-1, -1])
        while states.shape[1] < samples:
            states, loop = np.hstack([states, loop @ states]), loop @ loop
        return states[bus, :samples], rest[bus]


def building(ohms, henries, rectifier=False):
    """Two batteries behind boosts on a 380 V bus, with a rectifier if asked, and cables alike."""
    module = {"reference": 380, "resistance": 0.06, "inductance": 2.2e-3, "capacitance": 5e-4}
    module |= {"duty_limits": [0.02, 0.95]}
    battery = module | {"converter": "boost", "source_voltage": 205, "source_range": [170, 230]}
    dgus = [
        battery | {"id": "bata", "droop": 1, "current_limit": 30},
        battery | {"id": "batb", "droop": 2, "current_limit": 15},
    ]
    if rectifier:
        dgus.append(module | {"id": "rect", "source_voltage": 560, "droop": 1, "current_limit": 20})
    cable = {"resistance": ohms, "inductance": henries}
    return NETWORK | {
        "sample_time": 5e-5,
        "dgu": dgus,
        "bus": [{"id": "dist", "capacitance": 470e-6, "load_power": 2e3}],
        "line": [cable | {"between": [dgu["id"], "dist"]} for dgu in dgus],
    }
