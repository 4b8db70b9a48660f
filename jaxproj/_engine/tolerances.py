"""The tolerances behind the first promise: an error of 1e-4, or 1e-8 in float64.

Each is a share of the larger of input and result. The error is the solver's plus that
of the repair to validity, and in float32 they add up as follows.

    The solver reaches TOL, or stalls within STALL_FACTOR of it         1e-5
    The repair moves the result by at most REPAIR_BUDGET                3e-5
    Left for a problem that turns a residual into a larger error        6e-5

Float64 has the same budget times 1e-4.
"""

from .._linalg.scales import ByPrecision

# The residual at which a solver stops: a hundredth of the promise.
TOL = ByPrecision(single=1e-6, double=1e-10)
# A run that rounding has stalled counts as converged within this multiple of `TOL`.
STALL_FACTOR = 10
# Splitting methods go this far below the tolerance. On degenerate problems their error
# has been seen at 350 times the residual.
SPLITTING_FACTOR = ByPrecision(single=4.0, double=20.0)
# Missing entries magnify the error in the given ones, and in their derivative. So their
# solves aim this much lower, where the dtype can.
COMPLETION_FACTOR = ByPrecision(single=1.0, double=1e-3)
# Slow convergence shows that a small residual may hide a larger error. From this many
# steps on, the tolerance is divided by the steps over this number.
SLOW_AFTER_STEPS = 50
# Without an interior the error is estimated from the duality gap, and may be this many
# times the residual that counts as converged.
NO_INTERIOR_FACTOR = 5
# The residual times the input's longest row may be this share of the least variance.
VARIANCE_ERROR = 1e-2

# If the repair would move a large matrix further, its eigenvalues are clipped first.
REPAIR_BUDGET = ByPrecision(single=3e-5, double=3e-9)
# How far the repair may move toward a point that is not known to be interior.
GUESS_BUDGET = ByPrecision(single=2e-5, double=2e-9)
# A repair whose first step is this long goes on in finer steps, so as not to overshoot.
COSTLY_REPAIR = 1e-5
# The largest margin above the floor that is required, as a share of the diagonal.
FLOOR_CLEARANCE = 1e-5
# A point this near to a cone's apex is replaced by the apex, and needs no repair.
APEX = ByPrecision(single=1e-5, double=1e-9)

# A result is not unique along a direction whose curvature is at most so many roundings.
FLAT_ROUNDINGS = 64
# The derivative's linear solve: the residual to reach, and the one that means failure.
BACKWARD_TOL = ByPrecision(single=2e-5, double=1e-9)
BACKWARD_LIMIT = ByPrecision(single=2e-3, double=1e-6)
