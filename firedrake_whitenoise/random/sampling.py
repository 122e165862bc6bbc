"""The ways in which the realisations of a stream may depend on each other."""

from mpi4py import MPI

from ..collective import unanimous

SAMPLINGS = ("random", "antithetic", "sobol")


def checked_sampling(sampling: object, comm: MPI.Comm | None = None) -> str:
    """Return the name of a sampling, or raise. With ``comm`` it is collective, and all ranks must agree."""
    if comm is not None and not unanimous(comm, repr(sampling)):
        raise ValueError(f"sampling must be the same on every rank, but rank {comm.rank} has {sampling!r}.")
    if not isinstance(sampling, str) or sampling not in SAMPLINGS:
        raise ValueError(f"sampling must be one of {', '.join(map(repr, SAMPLINGS))}, not {sampling!r}.")
    return sampling
