"""Reference solutions from cvxpy and SCS."""

import cvxpy as cp
import numpy as np


class Unsure(Exception):
    """SCS did not reach its tolerance, so there is nothing to compare with."""


def minimise(x, objective, constraints):
    """The optimal `x`, or `None` if there is none."""
    problem = cp.Problem(cp.Minimize(objective), constraints)
    problem.solve(solver=cp.SCS, eps=1e-11, max_iters=1_000_000)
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
    trace=None,
):
    """A symmetric variable shaped like `a`, and the constraints on it."""
    n = len(a)
    x, eye = cp.Variable((n, n), symmetric=True), np.eye(n)
    applies = eye == 0 if unit_diagonal else np.ones((n, n), bool)
    constraints = [cp.diag(x) == 1] if unit_diagonal else []
    if trace is not None:
        constraints.append(cp.trace(x) == trace)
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


def nearest(a, weights=1.0, softness=0.0, **keywords):
    a = np.asarray(a, float)
    x, constraints = constrained(a, **keywords)
    objective = cp.sum_squares(cp.multiply(np.sqrt(weights), x - np.nan_to_num(a)))
    if softness:
        excess = x - keywords.get("min_eigenvalue", 0.0) * np.eye(len(a))
        objective -= 2 * softness**2 * cp.log_det(excess)
    return minimise(x, objective, constraints)


def nearest_within(a, basis, fixed):
    """Among the matrices whose range `basis` spans."""
    inner = cp.Variable((basis.shape[1],) * 2, PSD=True)
    x = basis @ inner @ basis.T
    return minimise(x, cp.sum_squares(x - a), [x[fixed] == a[fixed]])


def hermitian(a, kind, weights=1.0, softness=0.0, min_eigenvalue=0.0, **keywords):
    x, eye, p = (
        cp.Variable(a.shape, hermitian=True),
        np.eye(len(a)),
        keywords.get("channels", 1),
    )
    excess, level = x - min_eigenvalue * eye, cp.Variable()
    turn = np.roll(eye, 1, axis=0)
    conditions = {
        "correlation": lambda _: [cp.diag(x) == 1],
        "toeplitz": lambda _: [x[p:, p:] == x[:-p, :-p]],
        "pattern": lambda _: [x @ turn == turn @ x],  # Circulant.
        "trace": lambda trace: [cp.trace(x) == trace],
        "fixed": lambda mask: [cp.multiply(mask, x - a) == 0],
        "max_eigenvalue": lambda top: [x << top * eye],
        "max_condition": lambda ratio: [x >> level * eye, x << ratio * level * eye],
    }
    constraints = [excess >> 0]
    for name in (keywords.keys() | {kind}) - {"psd", "channels"}:
        constraints += conditions[name](keywords.get(name))
    miss = cp.multiply(np.sqrt(weights), x - a)
    objective = cp.sum_squares(cp.real(miss)) + cp.sum_squares(cp.imag(miss))
    if softness:  # The real form has each eigenvalue twice.
        u, v = cp.real(excess), cp.imag(excess)
        objective -= softness**2 * cp.log_det(cp.bmat([[u, -v], [v, u]]))
    return minimise(x, objective, constraints)


def max_entropy(a, radius=0.0, ridge=0.0):
    n = len(a)
    x, radius = cp.Variable((n, n), symmetric=True), np.broadcast_to(radius, (n, n))
    constraints = [cp.diag(x) == np.diag(a) + ridge]
    if (known := np.triu(np.isfinite(radius), 1)).any():
        constraints.append(cp.abs(x[known] - a[known]) <= radius[known])
    return minimise(x, -cp.log_det(x), constraints)


def least_squares(a, b, **keywords):
    x, constraints = constrained(np.eye(a.shape[1]), **keywords)
    return minimise(x, cp.sum_squares(a @ x - b), constraints)


def dominant(a, margin=0.0, symmetric=True, softness=0.0):
    x = cp.Variable(a.shape, symmetric=symmetric)
    rest = cp.sum(cp.multiply(1 - np.eye(len(a)), cp.abs(x)), axis=1)
    objective, slack = cp.sum_squares(x - a), cp.diag(x) - rest - margin
    if softness:
        objective -= 2 * softness**2 * cp.sum(cp.log(slack))
    return minimise(x, objective, [slack >= 0])
