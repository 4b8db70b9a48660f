"""`project_lmi` on batches of Lyapunov inequalities, against general solvers."""

import functools
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxproj as jp

from . import peers
from .against_peers import HEADER, compare
from .control import FLOOR, lyapunov, random_plant
from .timing import table

BATCH = 32


def _problem(n: int) -> Any:
    """With parameters, so that cvxpy prepares it once for the whole batch."""
    import cvxpy as cp

    p = cp.Variable((n, n), symmetric=True)
    guess, plant = cp.Parameter((n, n)), cp.Parameter((n, n))
    constraints = [matrix >> 0 for matrix in lyapunov(p, plant)]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(p - guess)), constraints)
    return problem, p, guess, plant


def scs(a: np.ndarray, plants: np.ndarray, accuracy: float) -> Iterable[peers.Run]:
    peers.need("cvxpy", "scs")
    problem, p, guess, plant = _problem(a.shape[-1])

    def loop(tol: float) -> np.ndarray:
        results = []
        for guess.value, plant.value in zip(a, plants, strict=True):
            problem.solve("SCS", eps=tol, warm_start=False)
            results.append(p.value)
        return np.array(results)

    loop(1.0)
    for tol in peers.tolerances(accuracy):
        yield peers.timed(functools.partial(loop, tol))


def cvxpylayers(a: Any, plants: Any, accuracy: float) -> Iterable[peers.Run]:
    peers.need("cvxpylayers")
    from cvxpylayers.jax import CvxpyLayer

    problem, p, guess, plant = _problem(a.shape[-1])
    layer = CvxpyLayer(problem, [guess, plant], [p], solver="DIFFCP")
    a, plants = jnp.asarray(a), jnp.asarray(plants)
    for tol in peers.tolerances(accuracy)[1:5]:
        options = {"solve_method": "SCS", "eps": tol, "max_iters": 300_000}
        both = peers.with_gradient(
            lambda a, options=options: layer(a, plants, solver_args=options)[0]
        )
        yield peers.timed_with_gradient(both, a)


def moreau(a: Any, plants: np.ndarray, accuracy: float) -> Iterable[peers.Run]:
    """In the lower triangle of P, scaled so as to keep distances."""
    peers.need("moreau")
    import moreau.jax

    n = a.shape[-1]
    rows, columns = np.tril_indices(n)
    size, index = len(rows), np.arange(len(rows) + 1)
    basis = np.zeros((size, n, n))
    basis[index[:-1], rows, columns] = basis[index[:-1], columns, rows] = 1
    basis /= np.linalg.norm(basis, axis=(1, 2), keepdims=True)
    decay = 2 * np.einsum("ipq,jpr,brq->bij", basis, basis, plants)
    is_entry = np.vstack([np.eye(size), decay[0]]) != 0
    values = np.stack([np.vstack([-np.eye(size), x])[is_entry] for x in decay])
    pattern = np.r_[0, is_entry.sum(axis=1).cumsum()], is_entry.nonzero()[1]
    offsets = np.tile(-FLOOR * (rows == columns), (BATCH, 2))
    # Its error is about the root of its tolerance, and it fails below these.
    for tol in 10.0 ** -np.arange(4, 12):
        tols = dict.fromkeys(["tol_gap_abs", "tol_gap_rel", "tol_feas"], tol)
        settings = moreau.Settings(
            batch_size=BATCH, ipm_settings=moreau.IPMSettings(**tols)
        )
        cones = moreau.Cones(psd_dims=[n, n])
        solver = moreau.jax.Solver(
            size, 2 * size, index, index[:-1], *pattern, cones, settings
        )

        def nearest(a: Any, solver: Any = solver) -> Any:
            slope = -jnp.einsum("ipq,bpq->bi", basis, a)
            x = solver.solve(jnp.ones((BATCH, size)), values, slope, offsets).x
            return jnp.tensordot(x, basis, 1)

        both = jax.jit(peers.with_gradient(nearest)).lower(a).compile()
        yield peers.timed_with_gradient(both, a)


def batches(rng: np.random.Generator, n: int) -> Iterable[list[str]]:
    a = rng.normal(size=(BATCH, n, n))
    a = (a + a.mT) / 2
    plants = np.stack([random_plant(rng, n, rng.uniform(0.1, 0.5)) for _ in a])

    def nearest(a: Any, **controls: Any) -> Any:
        def project(p: Any, plant: Any) -> Any:
            return jp.project_lmi(p, lyapunov, plant, **controls)

        return jax.vmap(project)(a, plants.astype(a.dtype))

    rivals = {"cvxpy, SCS, in a loop": functools.partial(scs, a, plants)}
    yield from compare(f"n = {n}", nearest, a, rivals)
    rivals = {
        "Moreau": functools.partial(moreau, a, plants),
        "cvxpylayers, diffcp with SCS": functools.partial(cvxpylayers, a, plants),
    }
    yield from compare(f"n = {n}, with gradient", nearest, a, rivals, True)


def report() -> str:
    rng = np.random.default_rng(0)
    return f"""\
### Linear matrix inequalities

`project_lmi` finds the nearest Lyapunov matrix for each of {BATCH} random plants, whose
slowest modes decay at 0.1 to 0.5. The peers are run [as above](#against-peers), to 1e-4
against float32. cvxpy prepares its problem once, outside the timing.

{table(HEADER, [row for n in (4, 10) for row in batches(rng, n)])}"""
