"""How one level is steered towards the data, in a form that holds on any ranks and that a checkpoint stores."""

import json
from dataclasses import dataclass, field, fields
from typing import Self

import numpy as np

from ...random.directions import Layout
from ..records.tally import Array
from .mixture import Mixture
from .optimisation import Optimisation

Proposal = Optimisation | Mixture

_KINDS: dict[str, type[Proposal]] = {"optimisation": Optimisation, "mixture": Mixture}


@dataclass(frozen=True)
class Plan:
    """What the search has found for a level. Any plan gives exact weights, and a good one gives even ones."""

    layouts: list[Layout]  #: One for each noise; none if there are no directions.
    directions: Array  #: Their coefficients in the layouts' functions, as rows.
    mode: Array  #: Those of the posterior's mode; empty if it was not sought.
    proposal: Proposal
    step: float  #: For finite differences.
    log_scale: float  #: About the logarithm of the evidence. Weights are divided by its exponential.
    share: float  #: The effective share of a trial's samples.
    leakage: float = 0.0  #: What the noise outside the directions added to the misfit, where they were found.
    softening: float = 1.0  #: A factor on the data's errors, on a level that is too coarse to fit them.
    is_carried: bool = False  #: Whether it has the directions and coordinates of the level below.
    warning: str = ""
    calls: int = 0
    prior: dict[str, Array] = field(default_factory=dict)  #: On level 0, as in `Inference`.

    def arrays(self) -> dict[str, np.ndarray]:
        """Return the plan as arrays, by paths that HDF5 takes."""
        (kind,) = (name for name, each in _KINDS.items() if isinstance(self.proposal, each))
        plain = {key: value for key, value in vars(self).items() if isinstance(value, int | float | str)}
        plain |= {"proposal": kind, "prior": list(self.prior), "layouts": list(map(list, self.layouts))}
        return {
            "settings": np.array(json.dumps(plain).encode()),
            "directions": self.directions,
            "mode": self.mode,
            **{f"{kind}/{each.name}": getattr(self.proposal, each.name) for each in fields(self.proposal)},
            **{f"layouts/{k}/{key}": x for k, layout in enumerate(self.layouts) for key, x in layout.items()},
            **{f"prior/{k}": draws for k, draws in enumerate(self.prior.values())},
        }

    @classmethod
    def from_arrays(cls, arrays: dict[str, np.ndarray]) -> Self:
        """Invert :meth:`arrays`."""
        plain = json.loads(arrays["settings"].item())
        kind = _KINDS[name := plain.pop("proposal")]
        layouts, names = enumerate(plain.pop("layouts")), enumerate(plain.pop("prior"))
        return cls(
            layouts=[{key: arrays[f"layouts/{k}/{key}"] for key in keys} for k, keys in layouts],
            directions=arrays["directions"],
            mode=arrays["mode"],
            proposal=kind(*(arrays[f"{name}/{each.name}"] for each in fields(kind))),
            prior={key: arrays[f"prior/{k}"] for k, key in names},
            **plain,
        )
