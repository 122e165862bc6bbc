"""What a field finds wrong with itself, such as cells that are too large for its correlation length.

A fault is a ``UserWarning`` or a ``ValueError``, unless one of Python's warning filters ignores exactly its
category below. The field then keeps the text, for whoever set the filter to report.
"""

import warnings

from ..collective import warn


class FieldWarning(UserWarning):
    """The category of the faults that are warnings by default."""


class UnmetDataWarning(UserWarning):
    """The category of exact data that a mesh cannot meet, which are an error by default."""


class Faults:
    """The faults of a field with ``size`` degrees of freedom. Each kind is warned of at most once.

    Attributes
    ----------
    of_mesh, of_any_mesh : str
        The present faults that a filter has kept from the user: those that a finer level of a hierarchy
        corrects, and those that matter on a coarse level too.
    """

    def __init__(self, size: int) -> None:
        self.size, self.of_mesh, self.of_any_mesh = size, "", ""
        self._warned: set[str] = set()
        self._kept: dict[str, tuple[str, bool]] = {}

    def __contains__(self, kind: str) -> bool:
        """Whether this kind of fault has been found."""
        return kind in self._warned or kind in self._kept

    def has_warned(self, kind: str) -> bool:
        """Whether the user has been told of this kind of fault, so that it needs no further check."""
        return kind in self._warned

    def report(self, texts: dict[str, str], *, on_any_mesh: bool = False) -> None:
        """Take the outcome of some checks, by kind: a text, or "" for no fault. They make one warning."""
        new = {kind: text for kind, text in texts.items() if text and kind not in self._warned}
        for kind in texts:
            self._kept.pop(kind, None)
        if _is_ignored(FieldWarning):
            self._keep(new, on_any_mesh)
            return
        self._keep({}, on_any_mesh)
        if new:
            self._warned.update(new)
            warn(" ".join(new.values()))

    def report_unmet_data(self, text: str, remedy: str) -> None:
        """Raise ValueError, or else keep the text with the ``remedy`` that the field applies."""
        if not _is_ignored(UnmetDataWarning):
            raise ValueError(text)
        self._keep({"unmet": f"{text} {remedy}"}, on_any_mesh=True)

    def _keep(self, texts: dict[str, str], on_any_mesh: bool) -> None:
        self._kept |= {kind: (text, on_any_mesh) for kind, text in texts.items()}
        self.of_mesh = " ".join(text for text, always in self._kept.values() if not always)
        self.of_any_mesh = " ".join(text for text, always in self._kept.values() if always)


def _is_ignored(category: type[Warning]) -> bool:
    return ("ignore", None, category, None, 0) in warnings.filters
