"""The options of `pdeopt.solve` that concern the methods."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self


@dataclass(frozen=True, kw_only=True)
class MethodOptions:
    """See `pdeopt.solve`. Most of them reproduce the papers' algorithms."""

    method: str = "active-set"
    globalization: str = "auto"
    complementarity_weight: float | None = None
    continuation: Sequence[float] | None = None
    penalties: Sequence[float] | None = None
    lifting: bool = False
    petsc_options_prefix: str = "pdeopt_"

    @property
    def may_change_method(self) -> bool:
        """Whether another method may take over if the first fails."""
        return self.method == "active-set" and self.globalization == "auto"

    @property
    def tunes_active_sets(self) -> bool:
        """Whether the user has set a parameter of the active set method, and so wants that one."""
        given = (self.complementarity_weight, self.continuation, self.penalties)
        return self.lifting or any(value is not None for value in given)

    def for_a_solved_start(self) -> Self:
        """The options without the stages that only lead up to the last."""
        penalties = None if self.penalties is None else self.penalties[-1:]
        return replace(self, continuation=None, penalties=penalties)
