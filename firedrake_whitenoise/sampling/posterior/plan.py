"""How one level is steered towards the data."""

from dataclasses import dataclass, field

from ..models.normals import LevelNormals
from ..records.tally import Array
from ..steering.plan import LevelPlan, nothing
from .mixture import Mixture
from .optimisation import Optimisation


@dataclass(frozen=True, kw_only=True)
class Plan(LevelPlan):
    """The mean weight is the evidence."""

    KINDS = {"optimisation": Optimisation, "mixture": Mixture}

    step: float  #: For finite differences.
    #: The second sample of a pair is opposite only along these rows, if there are any.
    mirror: Array = field(default_factory=nothing)
    mode: Array = field(default_factory=nothing)  #: Empty if it was not sought.
    misfit: float = 0.0  #: At the mode.
    leave_one_out: Array = field(default_factory=nothing)  #: As in `Inference`, for all data in a row.
    leakage: float = 0.0  #: What the noise outside the directions added to the misfit, where they were found.
    #: On a level that is too coarse to fit the data: as in `Likelihood.altered`.
    offset: Array = field(default_factory=nothing)
    softening: float = 1.0
    is_carried: bool = False  #: Whether it has the directions and coordinates of the level below.

    @property
    def is_altered(self) -> bool:
        """Whether the level has another likelihood than the user's."""
        return self.softening > 1 or len(self.offset) > 0

    @property
    def method(self) -> str:
        """A few words for the table of a result."""
        softened = f", errors × {self.softening:.3g}" * (self.softening > 1)
        return self.proposal.method + ", data shifted" * bool(len(self.offset)) + softened

    def vectors(self, normals: LevelNormals) -> tuple[Array, Array] | None:
        """Return the directions and the mirror on a level, as orthonormal rows; None if some coincide."""
        directions, mirror = self.on(normals, self.directions), self.on(normals, self.mirror)
        return None if directions is None or mirror is None else (directions, mirror)
