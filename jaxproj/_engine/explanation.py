"""Why a projection failed, with the remedies that can work for that failure."""

from collections.abc import Mapping

import jax
import numpy as np
from jax.core import Tracer

from .._info import Info, Status
from . import tolerances
from .controls import Settings
from .operands import Rule, Values, first_breach


def explain(
    info: Info, settings: Settings, values: Values, rules: Mapping[str, Rule]
) -> str:
    statuses = np.asarray(info.status)
    sentences = []
    for status in map(Status, np.unique(statuses[statuses != Status.CONVERGED])):
        members = np.argwhere(statuses == status)
        first = tuple(int(i) for i in members[0])
        count = f" for {len(members)} of {statuses.size}, first at batch index {first}"
        if status == Status.MAX_STEPS:
            residual = np.asarray(info.residual)[first]
            steps = np.asarray(info.steps)[first]
            cause = _name_remedies(residual, int(steps), settings, "fixed" in values)
        elif status == Status.INFEASIBLE:
            cause = _name_obstacle(values, rules)
        elif status == Status.BADLY_SCALED:
            cause = _name_scales(info.residual.dtype)
        else:
            cause = _name_invalid_input(values, rules)
        sentences.append(f"{status.name}{count if first else ''}: {cause}")
    return "The projection failed. " + " ".join(sentences)


def _concrete(values: Values) -> Values | None:
    values = {name: jax.lax.stop_gradient(value) for name, value in values.items()}
    return None if any(isinstance(x, Tracer) for x in values.values()) else values


def _name_obstacle(values: Values, rules: Mapping[str, Rule]) -> str:
    for rule in rules.values():
        if rule.name_obstacle and (concrete := _concrete(values)):
            return rule.name_obstacle(concrete)
    return "nothing meets all the constraints. Loosen or drop one of them."


def _name_invalid_input(values: Values, rules: Mapping[str, Rule]) -> str:
    if concrete := _concrete(values):
        for name, rule in rules.items():
            if breach := first_breach(name, rule, concrete):
                return f"{breach} Correct the input."
        for rule in rules.values():
            if rule.name_flaw:
                return rule.name_flaw(concrete)
    return "an argument is NaN, infinite or out of range. Correct the input."


def _name_scales(dtype: np.dtype) -> str:
    return (
        f"the input's largest entries are so far above a variance of the result that "
        f"{dtype} cannot resolve it. For a covariance, `nearest_covariance` works in "
        f"any units. Or rescale the input{', or use float64' * (dtype != np.float64)}."
    )


def _name_remedies(
    residual: np.ndarray, steps: int, settings: Settings, has_fixed: bool
) -> str:
    default = residual.dtype.type(tolerances.TOL.of(residual))
    tol = default if settings.tol is None else np.asarray(settings.tol)
    has_run_out = settings.max_steps is not None and steps >= int(settings.max_steps)
    loosen = "loosen a constraint"
    if has_fixed:
        loosen += ", or give `fixed` entries large `weights` instead"
    if residual <= tol and not has_run_out:
        return (
            f"the constraints leave no interior that {residual.dtype} resolves, so the "
            f"result cannot be made valid. To give them one, {loosen}."
        )
    remedies = ["raise `max_steps`"] * has_run_out
    if settings.solver is not None:
        remedies.append("leave `solver` at its default")
    if tol < default or (not has_run_out and residual < tol**0.5):
        remedies.append("raise `tol`")
    if not has_run_out and residual.dtype != np.float64:
        remedies.append("use float64")
    if not has_run_out and tol >= default:
        remedies.append(loosen)
    advice = "; or ".join(remedies)
    return (
        f"the residual is {residual:.1e} after {steps} steps. "
        f"{advice[0].upper()}{advice[1:]}."
    )
