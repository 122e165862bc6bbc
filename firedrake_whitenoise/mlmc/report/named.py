"""The result of levels that return a dict."""

from __future__ import annotations

import warnings
from collections.abc import ItemsView, Iterator, KeysView, ValuesView
from dataclasses import dataclass, field
from typing import Any, NoReturn

from ...sampling.errors import MLMCWarning
from . import plotting, text
from . import sampled as questions
from .result import MLMCResult

#: The fields that a named result has as a dict.
BY_NAME = "mean", "variance", "pointwise_std_error", "bias", "tolerance", "levels", "extrapolated"


def _by_name(attribute: str) -> Any:
    return property(lambda self: {name: getattr(part, attribute) for name, part in self.items()})


def _shared(attribute: str) -> Any:
    return property(lambda self: getattr(next(iter(self.values())), attribute))


@dataclass(frozen=True, eq=False, repr=False)
class NamedResult(MLMCResult):
    """A whole result for each name. What differs between the names is a dict here."""

    _parts: dict[str, MLMCResult] = field(default_factory=dict)

    std_error, rmse, alpha, beta, saving = map(_by_name, ("std_error", "rmse", "alpha", "beta", "saving"))
    samples, gamma, cost = map(_shared, ("samples", "gamma", "cost"))

    @classmethod
    def of(cls, parts: dict[str, MLMCResult], warnings: list[str]) -> NamedResult:
        """Return the result with these parts."""
        first = next(iter(parts.values()))
        fields: dict[str, Any] = {key: {name: getattr(parts[name], key) for name in parts} for key in BY_NAME}
        met = all(part.converged for part in parts.values())
        return cls(
            **fields, converged=met, warnings=warnings, seed=first.seed, sampling=first.sampling, _parts=parts
        )

    def __getitem__(self, key: Any) -> MLMCResult:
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

    def _ask(self, question: str, argument: Any = None) -> NoReturn:
        raise TypeError(
            f"This result has the names {list(self)}. Ask one of them, as in "
            f"result[{next(iter(self))!r}].{question}({'' if argument is None else '...'})."
        )

    def _numbers(self) -> dict[Any, Any]:
        """Return the findings of the names that are not Functions."""
        found = {
            name: part._findings
            for name, part in self.items()
            if part._findings and part._findings.shape is not None
        }
        return found or {name: part._findings for name, part in self.items()}

    def _described(self) -> list[Any]:
        return [each for name in self._numbers() for each in self[name]._described()]

    def to_arrays(self) -> dict[str, Any]:
        found = {name: questions.answerable(each) for name, each in self._numbers().items()}
        for caveat in {each.caveat for each in found.values()} - {""}:
            warnings.warn(caveat, MLMCWarning, stacklevel=2)
        return questions.columns(found)

    def plot(self, figure: Any = None) -> Any:
        figure, parts = plotting.stacked(figure, list(self), (8, 6))
        for name, part in zip(self, parts, strict=True):
            self[name].plot(part)
        return figure

    def plot_distribution(self, figure: Any = None) -> Any:
        names = list(self._numbers())
        figure, parts = plotting.stacked(figure, names, (8, 3.5))
        for name, part in zip(names, parts, strict=True):
            self[name].plot_distribution(part)
        return figure

    def _entries(self) -> dict[str, Any]:
        shared = self._general() | {"names": list(self)}
        return shared | {"quantities": {name: part._entries() for name, part in self.items()}}

    def _page(self) -> text.Page:
        return text.named_page(self)
