"""The design of a whole network: every unit's controller, and the closed loop that they make."""

import copy
from collections.abc import Mapping
from concurrent.futures import Executor
from functools import cached_property
from types import MappingProxyType
from typing import Any, Literal

import numpy as np

from agents.certificate.gain import CertifiedGain
from agents.certificate.outcome import Outcome
from agents.control.limiter import Limiter
from agents.design.overrides import CustomCost, DesignOverride, OwnGain
from coordinator.briefing import BriefingWriter, admission
from coordinator.coverage.scope import covers_bus_power, nominal, scope_keys
from coordinator.plant.base import Plant
from coordinator.plant.factory import make_plant
from coordinator.verdict import lacking
from gridmodels.arrays import Array
from passigrid.analysis import own_gains
from passigrid.analysis.bus_power import bus_power
from passigrid.analysis.cable_advice import cable_warnings
from passigrid.analysis.design_advice import BEYOND_ADVICE, UnitAdvice, exact_offer, unit_advice
from passigrid.analysis.equivalent_loops import equivalent_pi
from passigrid.analysis.history import RunHistory, planned_history
from passigrid.analysis.linear_loop import NetworkLoop, linear_models, lm_loop
from passigrid.analysis.margins import Assessment
from passigrid.analysis.operating_points import radius_keys
from passigrid.analysis.saturation import loop_at_equilibrium
from passigrid.analysis.stability import Radius, RadiusCache
from passigrid.analysis.tolerance import ToleranceClaim
from passigrid.analysis.unit_designs import MOST_ADVISED, design_all
from passigrid.designing import systems
from passigrid.designing.judgement import DesignJudgement
from passigrid.designing.units import (
    UnitDesign,
    UnitsByName,
    controller_keys,
    unit_design,
)
from passigrid.networks import Network, scenario_of
from passigrid.results.notebook import notebook_html
from passigrid.support.progress import Progress, no_progress
from protocol.verdicts import degree, explain
from scenarios.design_rules import is_exact
from scenarios.schema import Scenario

__all__ = ["Design", "UnitDesign", "assessed", "decided", "design"]

_VERDICT_KEYS = {"cause", "mode", "workable_coupling", "workable_eps0", "reserve"}  # in the JSON


class Design:
    """Every unit's controller, and what they do together. Get one from `design`.

    The units are designed at once. The closed loop is analysed when it is first asked about.

    Examples
    --------
    >>> design = passigrid.design(passigrid.load("six-dgu"))
    >>> design.certified, design.verdict, design.spectral_radius < 1
    (True, 'stable', True)
    """

    def __init__(
        self,
        scenario: Scenario,
        overrides: Mapping[str, DesignOverride],
        executor: Executor | None = None,
        progress: Progress = no_progress,
        advise: bool = True,
    ) -> None:
        self._scenario = scenario
        self._overrides = overrides
        self._advise = advise
        self._progress = progress
        self._plant = make_plant(scenario)
        writer = BriefingWriter(self._plant)
        self._briefings = {i: writer.briefing(i) for i in range(len(scenario.units))}
        self._outcomes = design_all(self._briefings, overrides, executor, progress, advise)

        self._advice: dict[int, UnitAdvice] = {}
        self._exact_offer = None
        failed = [i for i in self._outcomes if self._needs_advice(i)]
        if advise and failed:
            self._advice = {
                i: unit_advice(writer, scenario, i, progress) for i in failed[:MOST_ADVISED]
            }
            self._exact_offer = exact_offer(scenario, failed)

        self._models = linear_models(
            {i: outcome.controller for i, outcome in self._outcomes.items() if outcome.controller}
        )
        self._radii = RadiusCache(self._models)
        self._assessment = self._assess()

    def _assess(self) -> Assessment:
        indices = {i: outcome.verdict.reserve for i, outcome in self._outcomes.items()}
        return Assessment(self._plant, self._models, self._progress, indices)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_progress": no_progress, "_assessment": None}  # these do not pickle

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._assessment = self._assess()

    def __repr__(self) -> str:
        count = sum(unit.status == "certified" for unit in self._units.values())
        text = f"{self.verdict}, {count} of {len(self._units)} units certified"
        if self.spectral_radius is not None:
            text += f", spectral radius {self.spectral_radius:.6f}"
        return f"<Design {self._scenario.name!r}: {text}>"

    def _repr_html_(self) -> str:
        return notebook_html(self.to_dict(), self._scenario)

    def _needs_advice(self, i: int) -> bool:
        outcome = self._outcomes[i]
        return outcome.controller is None and outcome.verdict.cause not in BEYOND_ADVICE

    def _explanation(self, i: int) -> str:
        verdict, controller = self._outcomes[i].verdict, self._outcomes[i].controller
        text = explain(verdict, self._briefings[i])
        if i in self._advice:
            text += self._advice[i].text
        if self._exact_offer and self._needs_advice(i):
            text += f". {self._exact_offer.removesuffix('.')}"
        if isinstance(controller, CertifiedGain) and not controller.optimal:
            text += "; the solver could not minimise the cost, so this is just a certified gain"
        has_margin_goals = verdict.status == "certified" and is_exact(self._scenario)
        if has_margin_goals and (shortfall := self._assessment.shortfall(i)):
            text += f"; its margins fall short, with {shortfall}"
        return text

    @cached_property
    def _units(self) -> UnitsByName:
        units = {
            briefing.unit: unit_design(
                self._outcomes[i], self._explanation(i), degree(briefing.neighbours)
            )
            for i, briefing in self._briefings.items()
        }
        return UnitsByName(self._scenario, units)

    @property
    def network(self) -> Network:
        """The network that was designed, with the options that `design` was given."""
        return Network(self._scenario)

    @property
    def units(self) -> Mapping[Any, UnitDesign]:
        """Each unit's result, by its id. An absent one is designed as if it joined now."""
        return MappingProxyType(self._units)

    @property
    def certified(self) -> bool:
        """Whether every unit that is present at the start holds a certificate."""
        present = self._plant.wiring.present_units()
        return all(self._outcomes[i].verdict.status == "certified" for i in present)

    @property
    def _has_closed_loop(self) -> bool:
        return all(i in self._models for i in self._plant.wiring.present_units())

    def _limiters(self) -> Mapping[int, Limiter]:
        return self._history.limiters if self._history else {}

    def _loop(self, plant: Plant) -> NetworkLoop:
        return loop_at_equilibrium(plant, self._models, self._limiters)

    @cached_property
    def _radius(self) -> Radius | None:
        return self._radii.of_loop(self._loop(self._plant)) if self._has_closed_loop else None

    @property
    def spectral_radius(self) -> float | None:
        """The exact closed loop's radius at its first operating point, or None without a gain."""
        return self._radius.value if self._radius else None

    @cached_property
    def _tolerance(self) -> ToleranceClaim:
        return ToleranceClaim(
            self._scenario, self._briefings, self._outcomes, self._history, self._progress
        )

    @cached_property
    def _history(self) -> RunHistory | None:
        if any(self._outcomes[i].controller is None for i in self._plant.wiring.present_units()):
            return None
        return planned_history(self._scenario, self._outcomes, self._overrides)

    def _cable_warnings(self) -> list[str]:
        if not self._advise:
            return []
        designed = {i: b for i, b in self._briefings.items() if b.unit not in self._overrides}
        return cable_warnings(self._scenario, designed, self._outcomes, self._progress)

    @cached_property
    def _judgement(self) -> dict[str, Any]:
        """The verdict, and the keys of the JSON that say what it is based on."""
        scenario = self._scenario
        statuses = {
            scenario.label(scenario.units[i].id): self._outcomes[i].verdict.status
            for i in self._plant.wiring.present_units()
        }
        judgement = DesignJudgement(
            scenario, self._history, self._outcomes, self._overrides, self._progress
        )
        keys = judgement.keys(
            self.spectral_radius,
            self._tolerance.findings + lacking(statuses),
            self._tolerance.warnings + self._cable_warnings(),
        )
        advice = exact_offer(scenario) if keys["verdict"] == "unstable" else self._exact_offer
        return keys | {"advice": advice}

    @property
    def verdict(self) -> str:
        """One word on all operating points that the events lead to. See docs/verdicts.md."""
        return str(self._judgement["verdict"])

    def _require_closed_loop(self) -> None:
        if not self._has_closed_loop:
            units = enumerate(self._units.items())
            name, unit = next(named for i, named in units if i not in self._models)
            raise ValueError(f"there is no closed loop: unit {name}: {unit.explanation}")

    def closed_loop_matrix(self, model: Literal["exact", "lm"] = "exact") -> Array:
        """Return the dense A of the closed loop x+ = A x, at the first operating point.

        Parameters
        ----------
        model : {"exact", "lm"}
            The real plant, or the paper's LM model, which holds the coupling over each sample.

        Returns
        -------
        ndarray
            The present units' states come first.

        Raises
        ------
        ValueError
            If a unit that is present has no gain.

        Examples
        --------
        >>> passigrid.design(passigrid.load("six-dgu")).closed_loop_matrix("lm").shape
        (18, 18)
        """
        self._require_closed_loop()
        if model == "exact":
            A, _ = self._loop(self._plant).matrices()
            return A
        if model != "lm":
            raise ValueError(f"model must be 'exact' or 'lm', not {model!r}")
        if self._scenario.bus:
            raise ValueError("the LM model has no place for a bus with no converter")
        return lm_loop(self._plant, self._models)

    def closed_loop(self) -> Any:
        """Return the exact closed loop, at the first operating point.

        Returns
        -------
        control.StateSpace
            Its inputs add to the units' commands u, and its outputs are the present units' states.
            They are named as the columns of an export, such as d_1 and V_1.

        Raises
        ------
        ValueError
            If a unit that is present has no gain.

        Examples
        --------
        >>> loop = passigrid.design(passigrid.load("six-dgu")).closed_loop()
        >>> loop.ninputs, loop.noutputs, loop.dt
        (6, 18, 1e-05)
        """
        self._require_closed_loop()
        A, B = self._loop(self._plant).matrices()
        return systems.closed_loop_system(self._scenario, A, B)

    def _index_with_gain(self, unit: int | str) -> int:
        key = self._scenario.find(unit)
        if key is None or key not in self._scenario.ids:
            raise ValueError(f"there is no unit {unit!r}")
        i = self._plant.wiring.index[key]
        if i not in self._models:
            raise ValueError(f"unit {unit} has no gain: {self._units[key].explanation}")
        return i

    def loop(self, unit: int | str, input: int = 0) -> Any:
        """Return the loop gain at one of a unit's inputs, with all other loops closed.

        Parameters
        ----------
        unit : int or str
            The unit's id.
        input : int
            Which of its inputs, counted from 0.

        Returns
        -------
        control.StateSpace
            The loop gain L for negative feedback, so that the loop closes as L / (1 + L).

        Notes
        -----
        Do not call `control.margin(L)`. It turns L into polynomials and looks for their roots on
        the unit circle. With poles at 0 and near 1, rounding moves those roots, so it gives an
        infinite phase margin or a wrong one. Give it the frequency response, as below. That is the
        classical margin, which is never under the disk-based one of `to_dict`.

        Examples
        --------
        >>> import control
        >>> L = passigrid.design(passigrid.load("ferguson48")).loop(1)
        >>> print(max(abs(control.feedback(L).poles())) < 1)
        True
        >>> import numpy as np
        >>> omega = np.geomspace(1e-5, 0.999, 1000) * np.pi / L.dt
        >>> gain, phase, _, _ = control.margin(control.frd(L, omega))
        >>> round(phase)
        60
        """
        i = self._index_with_gain(unit)
        loop, inputs = self._assessment.loop(i)
        if input not in range(len(inputs)):
            raise ValueError(f"unit {unit} has no input {input!r}; they count from 0")
        return systems.loop_system(self._scenario, i, input, *loop.opened(inputs[input]))

    def output_impedance(self, unit: int | str) -> Any:
        """Return the output impedance of a unit alone, with no load and no link.

        Parameters
        ----------
        unit : int or str
            The unit's id.

        Returns
        -------
        control.StateSpace
            From the coupling input v, held over a sample, to the mean of y over that sample. For a
            DGU, that is from the current into its bus to its voltage, in ohms.

        Examples
        --------
        >>> Z = passigrid.design(passigrid.load("ferguson48")).output_impedance(1)
        >>> print(abs(Z.dcgain()) < 1e-6)  # it has an integrator, and no droop
        True
        """
        i = self._index_with_gain(unit)
        return systems.impedance_system(self._scenario, i, self._assessment.impedance(i))

    def _unit_json(self, i: int, name: str) -> dict[str, Any]:
        keys = {
            key: value.tolist() if isinstance(value, np.ndarray) else value
            for key, value in vars(self._units[name]).items()
        }
        keys |= self._outcomes[i].verdict.model_dump(include=_VERDICT_KEYS)
        keys["workable_sample_time"] = self._advice[i].sample_time if i in self._advice else None
        keys |= controller_keys(self._outcomes[i]) | self._assessment.unit_json(i)
        keys["tolerance"] = self._tolerance.unit_json(i)
        if self._scenario.dgu:
            K, dgu = self._units[name].K, self._scenario.dgu[i]
            T = self._scenario.sample_time
            keys["equivalent_pi"] = None if K is None else equivalent_pi(dgu, T, K)
        if name != self._scenario.units[i].id:
            keys["key"] = self._scenario.units[i].id
        return keys

    def to_dict(self) -> dict[str, Any]:
        """Return the whole result, with its margins and modes.

        Returns
        -------
        dict
            What `passigrid design --json` prints.

        Examples
        --------
        >>> result = passigrid.design(passigrid.load("six-dgu")).to_dict()
        >>> result["verdict"], result["units"]["1"]["status"]
        ('stable', 'certified')
        """
        scenario, history = self._scenario, self._history
        units = {name: self._unit_json(i, name) for i, name in enumerate(self._units)}
        bus_power_covered = history is not None and covers_bus_power(history.entries)
        scope = scope_keys(
            scenario,
            bus_power_covered=bus_power_covered,
            tolerance_proved=self._tolerance.proved,
        )
        nominal_radius = self.spectral_radius
        if scope["beyond_certificate"] and self._has_closed_loop:
            plant = make_plant(nominal(scenario, bus_power_covered))
            nominal_radius = self._radii.of_loop(self._loop(plant)).value
        return {
            "units": units,
            "certified": self.certified,
            **radius_keys(self._radius),
            **copy.deepcopy(self._judgement),
            **copy.deepcopy(self._assessment.to_json()),
            **self._tolerance.to_json(),
            "nominal_spectral_radius": nominal_radius,
            "certificate": admission(scenario),
            **scope,
            "bus_power": bus_power(history) if history else None,
        }


def decided(design: Design) -> tuple[Mapping[int, Outcome], Mapping[str, DesignOverride]]:
    """Return each unit's outcome, and the overrides that a redesign must keep. It is not public."""
    return design._outcomes, design._overrides  # noqa: SLF001


def assessed(design: Design) -> Assessment:
    """Return the design's margins and modes. It is not public."""
    return design._assessment  # noqa: SLF001


def _custom_costs(scenario: Scenario, cost: Any) -> dict[str, DesignOverride]:
    """Return the overrides that `design`'s argument `cost` asks for. A cost's name needs none."""
    if callable(cost):
        return dict.fromkeys(scenario.ids, cost)
    overrides: dict[str, DesignOverride] = {}
    if isinstance(cost, Mapping):
        for name, function in cost.items():
            unit = scenario.find(name)
            if unit is None or unit not in scenario.ids or not callable(function):
                raise ValueError(f"cost[{name!r}] must be a function, for a unit of the network")
            overrides[unit] = function
    return overrides


def design(
    network: Network,
    *,
    certificate: str | None = None,
    cost: str | CustomCost | Mapping[Any, CustomCost] | None = None,
    eps0: float | None = None,
    gains: Mapping[Any, Any] | None = None,
    controllers: Mapping[Any, Any] | None = None,
    executor: Executor | None = None,
) -> Design:
    """Design and certify each unit's controller, from that unit's own data and links alone.

    An infeasible unit is a result, not an exception. An option that is given holds for every unit,
    in place of the scenario's.

    Parameters
    ----------
    network : Network
    certificate : {"exact", "degree", "paper"}, optional
        What each unit must prove. See docs/certificate.md.
    cost : str, callable or mapping, optional
        A cost's name; or a function f(E, G, H, S) of the paper's variables that returns a convex
        cvxpy expression; or a mapping from some ids to such functions.
    eps0 : float, optional
        The least rate of dissipation: a lower bound on Gamma.
    gains : mapping, optional
        From some ids to a K of your own, which is then certified as it is, or said not to be.
    controllers : mapping, optional
        From some ids to a python-control system from the unit's x to its u, which is certified in
        the same way; or to an object with `start` and `step`, which is uncertified. See
        docs/your-controller.md.
    executor : concurrent.futures.Executor, optional
        Designs the units in parallel, with the same results.

    Returns
    -------
    Design

    Examples
    --------
    >>> network = passigrid.load("six-dgu")
    >>> passigrid.design(network).certified, passigrid.design(network, eps0=0.12).certified
    (True, False)
    """
    cost_name = None if callable(cost) or isinstance(cost, Mapping) else cost
    scenario = scenario_of(network.replace(certificate=certificate, cost=cost_name, eps0=eps0))
    overrides = _custom_costs(scenario, cost) | own_gains.checked(scenario, gains or {})
    own = own_gains.controllers(scenario, controllers or {})
    if both := [unit for unit in own if isinstance(overrides.get(unit), OwnGain)]:
        raise ValueError(f"unit {scenario.label(both[0])} is in both `gains` and `controllers`")
    return Design(scenario, overrides | own, executor)
