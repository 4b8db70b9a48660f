"""What a projection reports about itself."""

import enum
from typing import NamedTuple

from jaxtyping import Array, Bool, Float, Int


class Status(enum.IntEnum):
    """How the projection of one matrix ended. Compare it with `info.status`.

    Attributes:
        CONVERGED: The optimality conditions hold to `tol`.
        MAX_STEPS: The steps ran out first.
        INFEASIBLE: The constraints were shown to exclude each other.
        INVALID_INPUT: The data or a traced parameter is NaN, infinite or out of range.
        BADLY_SCALED: A variance is too small beside the input's largest entries for an
            iteration to resolve it in this dtype.
    """

    CONVERGED = 0
    MAX_STEPS = 1
    INFEASIBLE = 2
    INVALID_INPUT = 3
    BADLY_SCALED = 4


class History(NamedTuple):
    """Residual and distance after each step, and NaN past the last one."""

    residual: Float[Array, "*batch record"]
    distance: Float[Array, "*batch record"]


class Info(NamedTuple):
    """A report with one entry per matrix. It carries no gradient.

    Attributes:
        converged: Whether `status` is `Status.CONVERGED`.
        status: A `Status`, as an integer.
        steps: Solver steps taken. An input that is valid already takes none.
        residual: The optimality residual, relative to the larger of input and result.
        distance: From the input to the result, in the norm that was minimised.
        gap: The duality gap, relative to the squared norm of the input. NaN for a
            problem that is not convex.
        dual: Opaque multipliers. Pass them as `init` to warm-start a later call.
        history: With `record=k`, the `residual` and `distance` after each of the
            first `k` steps, padded with NaN. Otherwise `None`.
    """

    converged: Bool[Array, "*batch"]
    status: Int[Array, "*batch"]
    steps: Int[Array, "*batch"]
    residual: Float[Array, "*batch"]
    distance: Float[Array, "*batch"]
    gap: Float[Array, "*batch"]
    dual: Float[Array, "..."]
    history: History | None = None


class ProjectionWarning(RuntimeWarning):
    """Given outside `jit` when a projection fails. It names the cause and a remedy."""


class ProjectionError(RuntimeError):
    """Raised outside `jit` when a projection fails under `on_failure="raise"`."""
