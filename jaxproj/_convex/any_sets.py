"""An intersection of sets of which nothing is known but their projections."""

from typing import Self

import jax

from .._engine.driver import Outcome, Search
from .._engine.problem import Optimality
from .._engine.solver import Solution
from .._linalg.loops import while_loop
from .._linalg.shapes import Flag, Point, Scalar
from ..sets import Set
from . import optimality
from .intersection import Intersection
from .metrics import Metric
from .rounds import conclude, idle_limit


class AnySets(Intersection):
    sets: tuple[Set, ...]
    metric: Metric | None = None

    def scaled(self, factor: Scalar) -> Self:
        sets = tuple(each._scaled(factor) for each in self.sets)
        metric = None if self.metric is None else self.metric.scaled(factor)
        return super().scaled(factor).replace(sets=sets, metric=metric)

    def repair(self, x: Point, has_converged: Flag) -> Point:
        return self.sets[-1].project(x)

    def solve(self, search: Search, start: Outcome) -> Outcome:
        """Whenever the solver stalls, look for a proof that the sets do not meet."""
        if len(self.sets) == 1:
            return super().solve(search, start)

        def until_stalled(last: Outcome) -> Outcome:
            progress = search.drive(last.progress, idle_limit(last.progress))
            x = self.repair(progress.solution.x * search.unit, progress.converged)
            return conclude(search, progress, x, progress.converged, progress.converged)

        return while_loop(lambda last: ~last.is_final, until_stalled, start)

    def optimality(self, solution: Solution) -> Optimality:
        frozen = jax.lax.stop_gradient(self)
        normals = frozen.unpack(solution.dual)[1]
        penalty = optimality.balancing_penalty(frozen, solution.x, normals)
        root = optimality.unknowns(solution.x, normals, penalty)
        inverse = optimality.inverse(frozen.sets, frozen.metric, root, penalty)
        return optimality.equations(self, self.sets, root, penalty, inverse)
