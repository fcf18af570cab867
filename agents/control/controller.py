"""A gain with its certificate, and the file that holds them."""

import json
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from protocol.durable import replacing

Array = NDArray[np.floating[Any]]
FORMATS = (1, 2)  # 2 is written under `exact`, where K may also act on the inputs on their way
_MATRICES = ("K", "P", "Gamma", "D")


@dataclass(frozen=True, eq=False)
class Controller:
    """u = K x, with storage x'Px, dissipation x'Gamma x and virtual output z = C x + D v."""

    K: Array
    P: Array
    Gamma: Array
    D: Array
    eps0: float
    optimal: bool = True  # False if the cost could not be minimised, and any certified gain taken
    corners: tuple[tuple[Array, Array], ...] = ()  # P and Gamma at each corner of a tolerance

    def __post_init__(self) -> None:
        for matrix in (self.K, self.P, self.Gamma, self.D, *chain(*self.corners)):
            matrix.flags.writeable = False  # nothing may change under its certificate

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy goes through the constructor, so it is read-only too."""
        return Controller, tuple(vars(self).values())

    def to_json(self) -> dict[str, Any]:
        matrices = {name: getattr(self, name).tolist() for name in _MATRICES}
        if self.corners:
            matrices["corners"] = [{"P": P.tolist(), "Gamma": G.tolist()} for P, G in self.corners]
        return {**matrices, "eps0": self.eps0, "optimal": self.optimal}


def save(path: Path, controller: Controller, **notes: Any) -> None:
    """Replace the file in one move, so that a crash leaves the old controller or the new one."""
    content = {
        "format": 2 if notes.get("certificate") == "exact" else 1,
        **controller.to_json(),
        **notes,
    }
    lines = (f"  {json.dumps(key)}: {json.dumps(value)}" for key, value in content.items())
    with replacing(path) as file:
        file.write(("{\n" + ",\n".join(lines) + "\n}\n").encode())


def load(path: Path) -> tuple[Controller, dict[str, Any]]:
    """The controller and the whole of its file. Raises ValueError or OSError."""
    try:
        content = json.loads(path.read_bytes())
        if content["format"] not in FORMATS:
            raise ValueError(f"format {content['format']!r} is not one of {FORMATS}")
        K, P, Gamma, D = (np.array(content[name], dtype=float, ndmin=2) for name in _MATRICES)
        corners = tuple(
            (np.array(each["P"], dtype=float), np.array(each["Gamma"], dtype=float))
            for each in content.get("corners", ())
        )
        eps0, optimal = float(content["eps0"]), bool(content["optimal"])
        return Controller(K, P, Gamma, D, eps0, optimal, corners), content
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(f"{path} is not a saved controller: {error}") from None
