"""What a result needs to know of the data, and of the way in which each level was steered towards them."""

from collections.abc import Sequence
from typing import NamedTuple

from .tally import Array

#: The name under which a level's rows hold each sample's importance weight, if the estimator has data.
#: A weight is finite, and may be zero.
WEIGHT = "(weight)"

#: For a rare event with data, the posterior's weight of the same noise when it is not steered to the event.
EVIDENCE = "(evidence)"

#: The chance that some datum is called unexplained although the model is right.
FALSE_ALARM = 1e-3


class Measured(NamedTuple):
    """The data for one name, in the shape of its prediction."""

    values: Array  #: The medians of the distribution that was given.
    errors: Array  #: Half the width of its central 68%, which for a normal one is its standard deviation.
    #: Its quantiles at 5e-4 / rows on each side, as ``[side, *shape]``, where all names together have that
    #: many rows. A prediction beyond them does not explain the datum. None stands for those of a normal.
    limits: Array | None = None


class Inference(NamedTuple):
    """The data, and one entry for each level in the lists. It is equal on all ranks."""

    data: dict[str, Measured]
    #: A level's mean weight times the exponential of this is its evidence.
    log_scales: list[float]
    #: How each level draws its samples, in a few words.
    methods: list[str]
    #: The calls of the model that each level took to find that method.
    search_calls: list[int]
    #: Some independent draws from the prior on level 0, for numbers and arrays: ``[draw, entry]``.
    prior: dict[str, Array]
    #: Each datum less what the others and the prior predict at the level's mode, in standard deviations of
    #: that. The arrays are flat, and empty on a level that has no mode.
    leave_one_out: Sequence[dict[str, Array]] = ()
    #: How many of the coarsest levels have an altered likelihood. Their corrections tell nothing of the bias.
    altered: int = 0
    #: What a warning says of weights that are zero, if those are a fault.
    cause_of_zeros: str = ""
    #: False if the search has found that the last level's samples miss a part of the posterior.
    is_trusted: bool = True
