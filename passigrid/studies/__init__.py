"""Studies of a network. Each function returns what `passigrid study ... --json` prints.

`discretisation`, `suboptimality` and `eps0` repeat the paper's experiments on any network in its
setting. `margins` and `contingencies` ask how much a design withstands. `compare` sets the user's
controllers beside the default ones, and `energy` follows a site through its day.
"""

from passigrid.support.siblings import require_ours

require_ours()

from passigrid.studies.comparison import compare  # noqa: E402
from passigrid.studies.dissipation_rate import eps0  # noqa: E402
from passigrid.studies.model_error import discretisation  # noqa: E402
from passigrid.studies.monte_carlo import suboptimality  # noqa: E402
from passigrid.studies.quasi_static.study import energy, energy_at  # noqa: E402
from passigrid.studies.robustness import margins  # noqa: E402
from passigrid.studies.single_losses.study import contingencies, contingency  # noqa: E402

__all__ = [
    "compare",
    "contingencies",
    "contingency",
    "discretisation",
    "energy",
    "energy_at",
    "eps0",
    "margins",
    "suboptimality",
]
