"""The one record of what a spectral problem asks, whichever function posed it."""

import dataclasses
from collections.abc import Callable
from typing import Self

import equinox as eqx

from .._convex.metrics import Metric, Weighted
from ..sets import Set
from ..sets._entries import Entries
from .spectral_bounds import SpectralBounds

# A weight below this share of the geometric mean makes the dual ill-conditioned.
SMALL_WEIGHT = 0.02


@dataclasses.dataclass(frozen=True)
class Facts:
    """What concrete keywords show on the host. The defaults hold for traced ones.

    Attributes:
        has_interior: The identity, clipped to the bounds on the entries, lies well
            inside the spectral bounds if anything does.
        may_be_singular: The entries that are fixed may form a singular block.
        has_small_weights: A weight may be below `SMALL_WEIGHT`, or zero.
        may_have_missing: A weight may be zero.
        has_known_weights: Those two were read from the weights, and not assumed.
        is_soft: The softness is positive.
        may_be_graded: The variables of the input may differ in scale.
    """

    has_interior: bool = False
    may_be_singular: bool = True
    has_small_weights: bool = True
    may_have_missing: bool = True
    has_known_weights: bool = False
    is_soft: bool = False
    may_be_graded: bool = True


class Constraints(eqx.Module):
    """Constraints on the eigenvalues and on the entries, and the metric.

    Attributes:
        metric: The weights or the design, if there are any.
        others: Further sets, which only `project` can give.
        position: That of `spectrum` among them. The dual follows the user's order.
    """

    spectrum: SpectralBounds
    entries: Entries
    metric: Metric | None
    facts: Facts = eqx.field(static=True)
    others: tuple[Set, ...] = ()
    position: int = eqx.field(static=True, default=0)

    @property
    def sets(self) -> tuple[Set, ...]:
        before, after = self.others[: self.position], self.others[self.position :]
        return *before, self.spectrum, *after, self.entries

    @property
    def has_interior(self) -> bool:
        """Whether the repair is sure to find a strictly feasible matrix to aim at."""
        if self.others or not self.entries.ties.admits_identity:
            return False
        return self.entries.bounds is None or self.facts.has_interior

    @property
    def has_small_weights(self) -> bool:
        return self.metric is not None and self.facts.has_small_weights

    @property
    def may_have_missing(self) -> bool:
        """Further sets and a design have no rule for what their objective ignores."""
        is_weighted = isinstance(self.metric, Weighted) and not self.metric.is_product
        return is_weighted and self.facts.may_have_missing and not self.others

    def map_sets(self, change: Callable[[Set], Set]) -> Self:
        return dataclasses.replace(
            self,
            spectrum=change(self.spectrum),
            entries=change(self.entries),
            others=tuple(map(change, self.others)),
        )
