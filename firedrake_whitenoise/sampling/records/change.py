"""How a level differs from the one below."""

from dataclasses import dataclass

#: Two meshes have the same resolution if their cell sizes differ by less than this many halvings.
SAME_SIZE = 0.02

#: A level that refines by less than this many halvings of the cell size takes a short step.
SHORT_STEP = 0.45

#: A relative difference below ROUNDING may be mere rounding, and one below SCATTER a solver's tolerance.
ROUNDING, SCATTER = 1e-10, 1e-3


@dataclass(frozen=True)
class Change:
    """What can be seen of how a model's level differs from the one below."""

    halvings: float  #: How often the cell size is halved. A higher degree counts as once.
    same_mesh: bool  #: Whether the noises have the very same cells.
    difference: float  #: The relative difference between what the two computed for one sample.
    in_time: float = 0.0  #: How often the noise's time step is halved.

    @property
    def may_be_scatter(self) -> bool:
        """Whether nothing tells the levels apart but a difference that a solver's tolerance could explain."""
        same_size = max(abs(self.halvings), abs(self.in_time)) < SAME_SIZE
        return self.same_mesh and same_size and self.difference < SCATTER
