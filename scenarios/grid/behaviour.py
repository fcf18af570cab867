"""The changes between releases that alter a trajectory, so that a replay can do without them."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any, Self


@dataclass(frozen=True)
class Behaviour:
    """A new run has them all. Its trajectory's header lists them, and an older one lacks some."""

    collocation: bool = True  # or constant power takes substeps only
    moving_nominal: bool = True  # or a bus keeps the nominal voltage that it starts with
    reached_bounds: bool = True  # or load bounds count the goal of a ramp that is cut short
    upper_start: bool = True  # or a run may start at the power flow's lower solution
    drifting_resistors: bool = True  # or each step of their ramps takes new exponentials
    tracking_start: bool = True  # or a soft start never follows a grid whose voltage drifts
    limiter: bool = True  # or an agent that names no limiter had the one that acts early

    @classmethod
    def of(cls, header: Mapping[str, Any]) -> Self:
        return cls(**{each.name: bool(header.get(each.name)) for each in fields(cls)})


CURRENT = Behaviour()
