"""The commands that anyone with an accelerator runs."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import oracle
from support import assert_close, uniform_unit_diagonal

import jaxproj as jp
from benchmarks import estimators, peers, qi_sun, round_trips


def test_the_accelerator_benchmark_needs_no_optional_package():
    program = (
        "import runpy, sys; sys.modules.update(pandas=None, matplotlib=None); "
        "runpy.run_module('benchmarks', run_name='__main__')"
    )
    command = [sys.executable, "-c", program, "accelerator", "--small"]
    done = subprocess.run(command, capture_output=True, cwd=Path(__file__).parents[1])
    assert done.returncode == 0, done.stderr
    assert b"| correlation | hold |" in done.stdout
    assert b"| correlation | 8 | 6 |" in done.stdout


def test_a_batch_of_correlations_makes_few_round_trips(rng):
    a = np.float32(uniform_unit_diagonal(rng, 30, (32,)))
    assert (
        5 < round_trips.count(peers.with_gradient(jp.nearest_correlation), a)[0] <= 25
    )


def test_the_numpy_peer_solves_the_same_problem(rng):
    a = uniform_unit_diagonal(rng, 8)
    known = oracle.nearest(a, unit_diagonal=True)
    assert_close(qi_sun.nearest_correlation(a, 1e-10), known, atol=1e-8)


def test_nonlinear_shrinkage_nears_the_best_use_of_the_eigenvectors(rng):
    variances = np.repeat([1.0, 3.0, 10.0], [40, 80, 80])
    for count in (100, 600):
        rows = rng.normal(size=(count, 200)) * variances**0.5
        x = estimators.quadratic_inverse(rows - rows.mean(axis=0))
        vectors = np.linalg.eigh(np.cov(rows.T))[1]
        best = (vectors * (variances @ vectors**2)) @ vectors.T
        assert np.sum((x - best) ** 2) < 0.03 * np.sum((np.cov(rows.T) - best) ** 2)
