"""What a search has found for a level, in a form that holds on any ranks, and in a checkpoint."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np

from ...random.directions import Layout
from ..models.normals import LevelNormals
from ..records.tally import Array

#: The numbers of smooth functions in which the directions are sought, in turn.
FUNCTIONS = 32, 128, 512, 2048

nothing = partial(np.empty, 0)


@dataclass(frozen=True)
class LevelPlan:
    """Its vectors are coefficients of the layouts' functions."""

    #: The classes that ``proposal`` may have, by their names in a checkpoint. All their fields are arrays.
    KINDS: ClassVar[Mapping[str, type]]

    proposal: Any
    log_scale: float  #: About the logarithm of the mean weight. Weights are divided by its exponential.
    share: float  #: The effective share of a trial's samples.
    layouts: list[Layout] = field(default_factory=list)  #: One for each noise, if there are directions.
    directions: Array = field(default_factory=nothing)  #: Rows, along which the proposal has its coordinates.
    warning: str = ""
    calls: int = 0
    prior: dict[str, Array] = field(default_factory=dict)  #: As in `Inference`, if it was kept.

    def on(self, normals: LevelNormals, coefficients: Array) -> Array | None:
        """Return some of the plan's vectors on a level, as orthonormal rows; None if some coincide there."""
        if not (self.layouts and len(coefficients)):
            return np.empty((0, normals.size))
        return normals.orthonormalised(normals.span(self.layouts).combined(coefficients))

    def arrays(self) -> dict[str, np.ndarray]:
        """Return the plan as arrays, by paths that HDF5 takes."""
        (kind,) = (name for name, each in self.KINDS.items() if isinstance(self.proposal, each))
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
        given["proposal"] = cls.KINDS[given["proposal"]](**in_group(arrays, given["proposal"]))
        given["layouts"] = [in_group(arrays, f"layouts/{k}") for k in range(given["layouts"])]
        given["prior"] = {name: arrays[f"prior/{k}"] for k, name in enumerate(given["prior"])}
        return cls(**given)


def in_group(arrays: dict[str, np.ndarray], group: str) -> dict[str, np.ndarray]:
    """Return the arrays in a group, by their paths within it."""
    return {path[len(group) + 1 :]: array for path, array in arrays.items() if path.startswith(f"{group}/")}
