"""Three inequalities, each with random instances and one compiled program a dtype."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import oracle
from support import as_float32, symmetric

import jaxproj as jp
from benchmarks.control import feedback, lyapunov, random_plant

BATCH, N = 8, 4


def spectral_norm(w, bound):
    block = cp.bmat if isinstance(w, cp.Expression) else jnp.block
    left, right = (np.eye(n, dtype=bound.dtype) * bound for n in w.shape)
    return block([[left, w], [w.T, right]])


def guess(rng):
    return symmetric(rng.normal(size=(N, N)))


def plant(rng):
    return random_plant(rng, N, rng.uniform(0.1, 0.5))


def stack(members):
    return jax.tree.map(lambda *xs: as_float32(xs), *members)


def flat(tree):
    return np.hstack([np.reshape(x, (BATCH, -1)) for x in jax.tree.leaves(tree)])


class Problem(NamedTuple):
    fn: Callable
    member: Callable  # From a generator to `a` and the other arguments.
    is_soft: bool = False  # If so, the last argument is the softness.

    def draw(self, rng):
        return stack([self.member(rng) for _ in range(BATCH)])

    def matrices(self, x, *args):
        return jax.tree.leaves(self.fn(x, *(args[:-1] if self.is_soft else args)))

    def project(self, a, *args, **controls):
        if self.is_soft:
            *args, controls["softness"] = args
        return jp.project_lmi(a, self.fn, *args, **controls)

    def __call__(self, arguments, dtype, init=None):
        """The results, the reports, and the gradients of `functional`."""
        with jax.enable_x64(dtype == np.float64):
            arguments = jax.tree.map(lambda x: np.asarray(x, dtype), arguments)
            program, cold = compiled(self, dtype)
            found = program(arguments, cold if init is None else init)
            return jax.tree.map(np.asarray, found)

    def reference(self, arguments):
        members = [jax.tree.map(lambda x, i=i: x[i], arguments) for i in range(BATCH)]
        return np.array([self._by_scs(*member) for member in members])

    def _by_scs(self, a, *args):
        x = jax.tree.map(lambda leaf: cp.Variable(leaf.shape), a)
        joined = cp.hstack([cp.vec(leaf, "C") for leaf in jax.tree.leaves(x)])
        target = np.concatenate([leaf.ravel() for leaf in jax.tree.leaves(a)])
        matrices = [(m + m.T) / 2 for m in self.matrices(x, *args)]
        objective = cp.sum_squares(joined - target) / 2
        if self.is_soft and args[-1] > 0:
            objective -= args[-1] ** 2 * sum(map(cp.log_det, matrices))
        return oracle.minimise(joined, objective, [m >> 0 for m in matrices])


def functional(x):
    """Of the entries along the last axis."""
    return x @ np.cos(np.arange(x.shape[-1]) ** 2.0).astype(x.dtype)


@cache
def compiled(problem, dtype):
    def one(arguments, init):
        x, info = problem.project(*arguments, init=init, return_info=True)
        entries = jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(x)])
        return functional(entries), (x, info)

    def outcome(arguments, init):
        gradients, (x, info) = jax.grad(one, has_aux=True)(arguments, init)
        return x, info, gradients

    example = jax.tree.map(dtype, problem.member(np.random.default_rng(0)))
    dual = jax.eval_shape(one, example, None)[1][1].dual
    return jax.jit(jax.vmap(outcome)), np.full((BATCH, dual.size), np.nan, dtype)


PROBLEMS = {
    "lyapunov": Problem(lyapunov, lambda rng: (guess(rng), plant(rng), 0.0), True),
    "feedback": Problem(
        feedback,
        lambda rng: (
            (guess(rng), rng.normal(size=(2, N))),
            random_plant(rng, N, -0.3),
            rng.normal(size=(N, 2)),
        ),
    ),
    "norm": Problem(
        spectral_norm, lambda rng: (rng.normal(size=(N, N)), rng.uniform(0.5, 2))
    ),
}
