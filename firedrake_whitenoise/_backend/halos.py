"""Keeping a rank's copies of other ranks' values up to date.

PyOP2 exchanges a halo only if it has seen a write. It misses one through an array that the user has kept,
and ranks may disagree about it. So these functions do not rely on its flag. All are collective.
"""

from collections.abc import Iterable
from typing import TypeAlias

from firedrake import Cofunction, Constant, Function
from pyop2 import op2

#: What holds the numbers of a Function, a Cofunction or a Constant.
Carrier: TypeAlias = "op2.Dat | op2.MixedDat | op2.DatView | op2.Global | op2.Constant"


def distinct_parts(carriers: Iterable[Carrier]) -> list[Carrier]:
    """Return each Dat or Global behind ``carriers`` once. For a component, that is the whole vector."""
    parts = (part for carrier in carriers for part in carrier)
    wholes = (part._parent if isinstance(part, op2.DatView) else part for part in parts)
    return list({id(whole): whole for whole in wholes}.values())


def has_halo(part: Carrier) -> bool:
    """Whether there is a halo to keep up to date. The coordinates of a RelabeledMesh are read-only."""
    shared = isinstance(part, op2.Dat) and part.comm.size > 1 and part.dataset.halo is not None
    return shared and bool(part._data.flags.writeable)


def exchange(dats: Iterable[op2.Dat]) -> None:
    """Copy the owners' values into the halos of these Dats."""
    for dat in dats:
        dat.halo_valid = False
        dat.global_to_local_begin(op2.READ)
        dat.global_to_local_end(op2.READ)


def refresh_halos(functions: Iterable[Function | Cofunction | Constant]) -> None:
    """Bring the halos of Functions, Cofunctions and Constants up to date."""
    exchange(filter(has_halo, distinct_parts(function.dat for function in functions)))
