"""From a question about a result's distribution to an Estimate; and the samples as columns."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from ...sampling.records.tally import Name, Ranges, without
from ..distributions.answer import Answer
from ..distributions.counting import POINTS
from ..distributions.distribution import FEWEST_BEYOND, Distribution
from .estimate import Estimate, estimate_of
from .findings import Findings

Columns = dict[str, np.ndarray]


def answerable(findings: Findings | None) -> Findings:
    """Return the findings, or raise unless they hold samples."""
    if findings is None:
        raise ValueError("The samples of this result were not kept: it is from an older version. Run again.")
    if refusal := findings.refusal:
        raise (TypeError if findings.shape is None else ValueError)(refusal)
    return findings


def ask(findings: Findings | None, question: str, argument: Any = None) -> Estimate:
    """Answer with the shape of the argument, followed by that of the quantity. Nothing is warned of here."""
    points = np.zeros(()) if question == "std" else _checked(question, argument)
    findings = answerable(findings)
    shape = findings.shape or ()
    found, labels = (np.empty((points.size, math.prod(shape)), object) for _ in range(2))
    doubts = [findings.caveat]
    for entry, index in enumerate(np.ndindex(shape)):
        distribution, own = findings.distribution(entry), findings.label + (str(list(index)) if shape else "")
        found[:, entry] = _answers(distribution, question, points.ravel())
        texts = ("" if question == "std" else f"{x:.12g}" for x in points.ravel())
        labels[:, entry] = [f"{own}{'.' * bool(own)}{question}({text})" for text in texts]
        if question == "pdf" and (distribution.is_discrete or np.isin(points, distribution.atoms).any()):
            doubts.append(
                "The quantity has ties, and no density at those values: pdf() leaves out their probability. "
                "Take differences of cdf() for it."
            )
    flat: list[Answer] = found.ravel().tolist()
    if beyond := [(answer.tail, k) for k, answer in enumerate(flat) if math.isinf(answer.error)]:
        tail, worst = min(beyond)
        doubts.append(
            f"{labels.flat[worst]} is beyond what {findings.kept[0].count} samples can tell, so its error "
            f"is infinite. It needs at least {FEWEST_BEYOND / tail:,.0f} on level 0: take more samples with "
            "run(), or make it the target of estimate()."
        )
    whole = (*points.shape, *shape)
    return estimate_of(found.reshape(whole), labels.reshape(whole), [*filter(None, dict.fromkeys(doubts))])


def _answers(distribution: Distribution, question: str, points: np.ndarray) -> list[Answer]:
    if question == "std":
        return distribution.std()
    batches = (points[start : start + POINTS] for start in range(0, len(points), POINTS))
    return [answer for batch in batches for answer in getattr(distribution, question)(batch)]


def _checked(question: str, argument: Any) -> np.ndarray:
    is_probability = question in ("quantile", "cvar")
    wanted = "probabilities strictly between 0 and 1, such as 0.95" if is_probability else "real numbers"
    message = f"{question}({argument!r:.200}) is not valid. Give one or more {wanted}."
    points = np.asarray(argument)
    if points.dtype.kind not in "iuf":
        raise TypeError(message)
    if not (((0 < points) & (points < 1)) if is_probability else ~np.isnan(points)).all():
        raise ValueError(message)
    return points.astype(float)


def columns(by_name: Mapping[Name, Findings]) -> Columns:
    """Return a row for each sample that all these quantities have kept."""
    common: list[Ranges] = []
    for kept in zip(*(findings.kept for findings in by_name.values()), strict=True):
        common.append(kept[0].done)
        for other in kept[1:]:
            common[-1] = without(common[-1], without(common[-1], other.done))
    indices = [np.concatenate([np.arange(*span) for span in ranges]) for ranges in common]
    table = {
        "level": np.arange(len(indices)).repeat(list(map(len, indices))),
        "index": np.concatenate(indices),
    }
    for name, findings in by_name.items():
        first, *others = (kept.rows(ranges) for kept, ranges in zip(findings.kept, common, strict=True))
        rows = np.concatenate([np.concatenate([first, first * np.nan], axis=1), *others])
        for entry, index in enumerate(np.ndindex(findings.shape or ())):
            for side, word in enumerate(("fine", "coarse")):
                prefix, suffix = "" if name is None else f"{name}.", list(index) if index else ""
                table[f"{prefix}{word}{suffix}"] = rows[:, side, entry]
    return table
