"""How an estimator moves a random input: by its normals, along directions that mean the same on any mesh."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from scipy.sparse import csr_array, eye_array

#: The numbers that define a family of directions on any level and any ranks. A checkpoint stores them.
Layout = dict[str, np.ndarray]


class Directions(NamedTuple):
    """Vectors of normals, as the columns of the Kronecker product of ``time`` and ``space``."""

    space: csr_array  #: Its rows are this rank's.
    time: np.ndarray = np.ones((1, 1))
    is_orthonormal: bool = False

    @classmethod
    def identity(cls, count: int, is_owner: bool) -> Self:
        """Return one direction for each of some normals, which only one rank owns."""
        return cls(eye_array(count * is_owner, count, format="csr"), is_orthonormal=True)


class Normals(ABC):
    """The independent standard normals behind one input, apart from any that it is coupled to.

    All methods are collective on the input's communicator.
    """

    size: int  #: How many normals this rank has.

    @abstractmethod
    def read(self) -> np.ndarray:
        """Return this rank's normals of the realisation that has just been drawn, in a new array."""

    @abstractmethod
    def write(self, z: np.ndarray) -> None:
        """Give the input these normals."""

    @abstractmethod
    def directions(self, layout: Layout) -> Sequence[Directions]:
        """Return the directions of consecutive parts of the normals.

        With an empty ``layout`` they are all that the input has, and may hold only on this level and ranks.
        """

    @property
    @abstractmethod
    def dimension(self) -> int:
        """How many directions an empty layout gives."""

    def layout(self, count: int, influence: np.ndarray | None) -> Layout:
        """Choose about ``count`` smooth directions, mostly in the cells whose ``influence`` is large."""
        return {}
