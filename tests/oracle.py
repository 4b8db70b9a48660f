"""Reference solutions from cvxpy and SCS."""

import cvxpy as cp
import numpy as np


class Unsure(Exception):
    """SCS did not reach its tolerance, so there is nothing to compare with."""


def minimise(x, objective, constraints):
    """The optimal `x`, or `None` if there is none."""
    problem = cp.Problem(cp.Minimize(objective), constraints)
    problem.solve(solver=cp.SCS, eps=1e-11, max_iters=100_000)
    if problem.status not in ("optimal", "infeasible"):
        raise Unsure(problem.status)
    return x.value


def labels(pattern, n):
    i, j = np.indices((n, n))
    named = {
        "toeplitz": abs(i - j),
        "hankel": i + j,
        "circulant": np.minimum(abs(i - j), n - abs(i - j)),
    }
    return named[pattern] if isinstance(pattern, str) else np.asarray(pattern)


def constrained(
    a,
    *,
    unit_diagonal=False,
    min_eigenvalue=0.0,
    max_eigenvalue=None,
    max_condition=None,
    lower=-np.inf,
    upper=np.inf,
    fixed=None,
    pattern=None,
):
    """A symmetric variable shaped like `a`, and the constraints on it."""
    n = len(a)
    x, eye = cp.Variable((n, n), symmetric=True), np.eye(n)
    applies = eye == 0 if unit_diagonal else np.ones((n, n), bool)
    constraints = [cp.diag(x) == 1] if unit_diagonal else []
    if min_eigenvalue is not None:
        constraints.append(x >> min_eigenvalue * eye)
    if max_eigenvalue is not None:
        constraints.append(x << max_eigenvalue * eye)
    if max_condition is not None:
        level = cp.Variable(nonneg=True)
        constraints += [x >> level * eye, x << max_condition * level * eye]
    for sign, bound in [(1, lower), (-1, upper)]:
        bound = np.broadcast_to(bound, (n, n))
        if (where := applies & np.isfinite(bound)).any():
            constraints.append(sign * (x[where] - bound[where]) >= 0)
    if fixed is not None and (where := applies & fixed).any():
        constraints.append(x[where] == a[where])
    if pattern is not None:
        tied = labels(pattern, n)
        for label in np.unique(tied):
            rows, cols = np.nonzero(tied == label)
            constraints.append(x[rows, cols] == x[rows[0], cols[0]])
    return x, constraints


def nearest(a, weights=1.0, **keywords):
    a = np.asarray(a, float)
    x, constraints = constrained(a, **keywords)
    misfit = cp.multiply(np.sqrt(weights), x - np.nan_to_num(a))
    return minimise(x, cp.sum_squares(misfit), constraints)


def least_squares(a, b, **keywords):
    x, constraints = constrained(np.eye(a.shape[1]), **keywords)
    return minimise(x, cp.sum_squares(a @ x - b), constraints)


def dominant(a, margin=0.0, symmetric=True):
    x = cp.Variable(a.shape, symmetric=symmetric)
    rest = cp.sum(cp.multiply(1 - np.eye(len(a)), cp.abs(x)), axis=1)
    return minimise(x, cp.sum_squares(x - a), [cp.diag(x) >= rest + margin])
