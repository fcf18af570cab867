"""A gain with its certificate, and the file that holds them."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.floating[Any]]
FORMAT = 1
_MATRICES = ("K", "P", "Gamma", "D")


@dataclass(frozen=True, eq=False)
class Controller:
    """u = K x, with storage x'Px, dissipation x'Gamma x and virtual output z = C x + D v."""

    K: Array
    P: Array
    Gamma: Array
    D: Array
    eps0: float
    optimal: bool = (
        True  # False if the cost could not be minimised and any certified gain was taken
    )

    def to_json(self) -> dict[str, Any]:
        matrices = {name: getattr(self, name).tolist() for name in _MATRICES}
        return {**matrices, "eps0": self.eps0, "optimal": self.optimal}


def save(path: Path, controller: Controller, **notes: Any) -> None:
    """Replace the file in one move, so that a crash leaves the old controller or the new one."""
    draft = path.with_suffix(".draft")
    content = {"format": FORMAT, **controller.to_json(), **notes}
    lines = (f"  {json.dumps(key)}: {json.dumps(value)}" for key, value in content.items())
    draft.write_text("{\n" + ",\n".join(lines) + "\n}\n")
    draft.replace(path)


def load(path: Path) -> tuple[Controller, dict[str, Any]]:
    """The controller and the whole of its file. Raises ValueError or OSError."""
    try:
        content = json.loads(path.read_bytes())
        if content["format"] != FORMAT:
            raise ValueError(f"format {content['format']!r} is not format {FORMAT}")
        K, P, Gamma, D = (np.array(content[name], dtype=float, ndmin=2) for name in _MATRICES)
        return Controller(K, P, Gamma, D, float(content["eps0"]), bool(content["optimal"])), content
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(f"{path} is not a saved controller: {error}") from None
