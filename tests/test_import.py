"""The package loads lazily, which must not cost its users a second compilation."""

import subprocess
import sys

PROGRAM = """
import jax
import jaxproj as jp

@jax.jit
def traced(x):
    print("traced")
    return jp.sets.Box(0.0, 1.0).project(x)

for _ in range(3):
    traced(jax.numpy.eye(2))
"""


def test_a_first_use_inside_jit_is_traced_once():
    command = [sys.executable, "-c", PROGRAM]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert done.stdout.split() == ["traced"]
