"""The result of levels that return a dict."""

from __future__ import annotations

from collections.abc import ItemsView, Iterator, KeysView, Mapping, ValuesView
from functools import cached_property
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np
from numpy.typing import ArrayLike

from . import plotting, text
from .estimate import Estimate, Index
from .result import MLMCResult
from .sampled import columns

if TYPE_CHECKING:
    from matplotlib.figure import FigureBase


def _by_name(attribute: str) -> Any:
    return cached_property(lambda self: {name: getattr(part, attribute) for name, part in self.items()})


def _shared(attribute: str) -> Any:
    return property(lambda self: getattr(next(iter(self.values())), attribute))


class NamedResult(MLMCResult):
    """A whole result for each name. What differs between the names is a dict here."""

    _parts: dict[str, MLMCResult]

    mean, variance, pointwise_std_error = map(_by_name, ("mean", "variance", "pointwise_std_error"))
    bias, tolerance, levels, extrapolated = map(_by_name, ("bias", "tolerance", "levels", "extrapolated"))
    std_error, rmse, alpha, beta, saving = map(_by_name, ("std_error", "rmse", "alpha", "beta", "saving"))
    samples, gamma, cost, seed, sampling = map(_shared, ("samples", "gamma", "cost", "seed", "sampling"))
    failures, _importance = map(_shared, ("failures", "_importance"))

    def __init__(self, parts: Mapping[Any, MLMCResult], **fields: object) -> None:
        converged = all(part.converged for part in parts.values())
        vars(self).update({"_parts": dict(parts), "converged": converged, "warnings": []} | fields)

    def __getitem__(self, key: str | Index) -> MLMCResult:
        if not isinstance(key, str) or key not in self._parts:
            raise KeyError(f"{key!r} is not among the names {list(self._parts)}.")
        return self._parts[key]

    def __iter__(self) -> Iterator[str]:
        return iter(self._parts)

    def __len__(self) -> int:
        return len(self._parts)

    def keys(self) -> KeysView[str]:
        return self._parts.keys()

    def values(self) -> ValuesView[MLMCResult]:
        return self._parts.values()

    def items(self) -> ItemsView[str, MLMCResult]:
        return self._parts.items()

    def _ask(self, question: str, argument: ArrayLike | None = None) -> NoReturn:
        raise TypeError(
            f"This result has the names {list(self)}. Ask one of them, as in "
            f"result[{next(iter(self))!r}].{question}({'' if argument is None else '...'})."
        )

    def _numbers(self) -> dict[str, MLMCResult]:
        """Return the parts that are not Functions. If all are, return those, which then raise the error."""
        numbers = {name: r for name, r in self.items() if r._sampled and r._sampled.shape is not None}
        return numbers or self._parts

    def _described(self) -> list[Estimate]:
        return [each for part in self._numbers().values() for each in part._described()]

    def to_arrays(self) -> dict[str, np.ndarray]:
        return columns({name: part._sampled for name, part in self._numbers().items()})

    def plot(self, figure: FigureBase | None = None) -> FigureBase:
        return plotting.stacked(figure, {name: part.plot for name, part in self.items()}, 6)

    def plot_distribution(self, figure: FigureBase | None = None) -> FigureBase:
        plots = {name: part.plot_distribution for name, part in self._numbers().items()}
        return plotting.stacked(figure, plots, 3.5)

    def plot_posterior(self, figure: FigureBase | None = None) -> FigureBase:
        return plotting.posterior_figure(list(self.values()), figure)

    def _json(self) -> dict[str, object]:
        quantities = {name: part._json() for name, part in self.items()}
        return self._json_summary() | {"names": list(self), "quantities": quantities}

    def _page(self) -> text.Page:
        return text.named_page(self)
