"""The vectors of Firedrake's description of a null space."""

from typing import TypeAlias

import numpy as np
from firedrake import Function, MixedVectorSpaceBasis, VectorSpaceBasis
from firedrake.functionspaceimpl import WithGeometry

Basis: TypeAlias = VectorSpaceBasis | MixedVectorSpaceBasis


def basis_vectors(basis: Basis, space: WithGeometry) -> np.ndarray:
    """Return this rank's part of each vector as a row, in the order of a Vec.

    ``basis.nullspace()`` would be collective on COMM_WORLD, if the user has left out the communicator.
    """
    if not isinstance(basis, Basis):
        raise TypeError(
            f"nullspace={basis!r:.200} is not valid. Give a VectorSpaceBasis or a MixedVectorSpaceBasis."
        )
    sizes = [block.dof_dset.layout_vec.local_size for block in space]
    if isinstance(basis, VectorSpaceBasis):
        rows = [_values(vector, space) for vector in basis._vecs] + [np.ones(sum(sizes))] * bool(
            basis._constant
        )
        return np.array(rows).reshape(len(rows), sum(sizes))
    if basis._function_space != space or len(basis) != len(space):
        raise ValueError(
            "nullspace is for another space than u's. Give it u's space, and a basis for each part."
        )
    padded = [
        np.pad(basis_vectors(part, space[k]), [(0, 0), (sum(sizes[:k]), sum(sizes[k + 1 :]))])
        for k, part in enumerate(basis)
        if isinstance(part, VectorSpaceBasis)
    ]
    return np.concatenate([np.empty((0, sum(sizes))), *padded])


def _values(vector: Function, space: WithGeometry) -> np.ndarray:
    given = vector.function_space()
    layouts = [[(block.mesh(), block.ufl_element()) for block in each] for each in (given, space)]
    if layouts[0] != layouts[1]:
        raise ValueError(
            "A vector of nullspace is in another space than u. For a part of a mixed space, give a "
            "MixedVectorSpaceBasis."
        )
    return np.concatenate([dat.data_ro.ravel() for dat in vector.dat])
