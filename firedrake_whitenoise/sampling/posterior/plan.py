"""How one level is steered towards the data, in a form that holds on any ranks, and in a checkpoint."""

import json
from dataclasses import dataclass, field
from functools import partial
from typing import Self

import numpy as np

from ...random.directions import Layout
from ..models.normals import LevelNormals
from ..records.tally import Array
from .mixture import Mixture
from .optimisation import Optimisation

Proposal = Optimisation | Mixture

_KINDS: dict[str, type[Proposal]] = {"optimisation": Optimisation, "mixture": Mixture}

_nothing = partial(np.empty, 0)


@dataclass(frozen=True)
class Plan:
    """What the search has found for a level. Its vectors are coefficients of the layouts' functions."""

    proposal: Proposal
    step: float  #: For finite differences.
    log_scale: float  #: About the logarithm of the evidence. Weights are divided by its exponential.
    share: float  #: The effective share of a trial's samples.
    layouts: list[Layout] = field(default_factory=list)  #: One for each noise, if there are directions.
    directions: Array = field(
        default_factory=_nothing
    )  #: As rows. The proposal's coordinates are along them.
    #: The second sample of a pair is opposite only along these rows, if there are any.
    mirror: Array = field(default_factory=_nothing)
    mode: Array = field(default_factory=_nothing)  #: Empty if it was not sought.
    misfit: float = 0.0  #: At the mode.
    leave_one_out: Array = field(default_factory=_nothing)  #: As in `Inference`, for all data in a row.
    leakage: float = 0.0  #: What the noise outside the directions added to the misfit, where they were found.
    #: On a level that is too coarse to fit the data: as in `Likelihood.altered`.
    offset: Array = field(default_factory=_nothing)
    softening: float = 1.0
    is_carried: bool = False  #: Whether it has the directions and coordinates of the level below.
    warning: str = ""
    calls: int = 0
    prior: dict[str, Array] = field(default_factory=dict)  #: On level 0, as in `Inference`.

    @property
    def is_altered(self) -> bool:
        """Whether the level has another likelihood than the user's."""
        return self.softening > 1 or len(self.offset) > 0

    @property
    def method(self) -> str:
        """A few words for the table of a result."""
        softened = f", errors × {self.softening:.3g}" * (self.softening > 1)
        return self.proposal.method + ", data shifted" * bool(len(self.offset)) + softened

    def vectors(self, normals: LevelNormals) -> list[Array] | None:
        """Return the directions and the mirror on a level, as orthonormal rows; None if some coincide."""
        span, found = normals.span(self.layouts) if self.layouts else None, []
        for rows in self.directions, self.mirror:
            if span is None or not len(rows):
                found.append(np.empty((0, normals.size)))
            elif (own := normals.orthonormalised(span.combined(rows))) is not None:
                found.append(own)
        return found if len(found) == 2 else None

    def arrays(self) -> dict[str, np.ndarray]:
        """Return the plan as arrays, by paths that HDF5 takes."""
        (kind,) = (name for name, each in _KINDS.items() if isinstance(self.proposal, each))
        plain = {key: value for key, value in vars(self).items() if isinstance(value, int | float | str)}
        names = {"proposal": kind, "prior": list(self.prior), "layouts": len(self.layouts)}
        return {
            "settings": np.array(json.dumps({**plain, **names}).encode()),
            **{key: value for key, value in vars(self).items() if isinstance(value, np.ndarray)},
            **{f"{kind}/{key}": x for key, x in vars(self.proposal).items() if not key.startswith("_")},
            **{f"layouts/{k}/{key}": x for k, layout in enumerate(self.layouts) for key, x in layout.items()},
            **{f"prior/{k}": draws for k, draws in enumerate(self.prior.values())},
        }

    @classmethod
    def from_arrays(cls, arrays: dict[str, np.ndarray]) -> Self:
        """Invert :meth:`arrays`."""
        given = json.loads(arrays["settings"].item())
        given |= {path: array for path, array in arrays.items() if "/" not in path and path != "settings"}
        given["proposal"] = _KINDS[given["proposal"]](**in_group(arrays, given["proposal"]))
        given["layouts"] = [in_group(arrays, f"layouts/{k}") for k in range(given["layouts"])]
        given["prior"] = {name: arrays[f"prior/{k}"] for k, name in enumerate(given["prior"])}
        return cls(**given)


def in_group(arrays: dict[str, np.ndarray], group: str) -> dict[str, np.ndarray]:
    """Return the arrays in a group, by their paths within it."""
    return {path[len(group) + 1 :]: array for path, array in arrays.items() if path.startswith(f"{group}/")}
