"""The warnings of a solve."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from solver.attempt import Attempt
from solver.core.arrays import ROUNDOFF, ratio
from solver.core.options import Options
from solver.core.solution import Notice
from solver.factors.truncated import Truncated

_MOST_NAMED = 20
#: The relative error of x past which the conditioning is worth a warning.
_FEW_DIGITS = 1e-6

CONDITION_OVERFLOWS = Notice("ill_conditioned", "The condition number of A as sent is past the range of a float.")


def notices(done: Attempt, options: Options, names: Sequence[str] | None) -> list[Notice]:
    return [*_of_rank(done, names), *_of_conditioning(done), *_of_the_run(done, options)]


def _of_rank(done: Attempt, names: Sequence[str] | None) -> Iterator[Notice]:
    system, factor, survey = done.prepared.system, done.factor, done.prepared.factored.survey
    if factor.rank == min(system.width, survey.counted_rows) and math.isinf(done.prepared.factored.condition_number):
        yield CONDITION_OVERFLOWS
    if not isinstance(factor, Truncated):
        return
    shortest = "x is the solution of minimum norm" + " on unit-norm columns" * factor.scaled_norm
    if factor.scaled_norm:
        yield Notice(
            "scaled_minimum_norm",
            "The columns differ so much in scale that the shortest x in their own units would not fit b. The norm "
            "was taken on unit-norm columns instead.",
        )
    if factor.rank == survey.counted_rows:
        yield Notice("underdetermined", f"There are {factor.rank} rows for {system.width} unknowns, so {shortest}.")
        return
    d, columns = len(survey.shift), np.flatnonzero(factor.dependent)
    labels = ["the intercept" if j == d else repr(names[j][:80]) if names else str(j) for j in columns[:_MOST_NAMED]]
    listed = ", ".join(labels) + (f" and {len(columns) - len(labels)} more" if len(columns) > len(labels) else "")
    yield Notice(
        "rank_deficient",
        f"A{' with the intercept' * survey.intercept} has rank {factor.rank} of {system.width}. These columns are "
        f"{'constant' if survey.intercept else 'zero'} or depend on one another to within rcond: {listed}. {shortest}, "
        "the backward error is for the directions kept, and the condition number may be infinite.",
    )


def _of_conditioning(done: Attempt) -> Iterator[Notice]:
    factor, system = done.factor, done.prepared.system
    x, r = done.judge.sizes(done.point)
    loss = factor.condition * (1 + factor.condition * ratio(r, np.maximum(factor.largest * x, system.targets.norms)))
    if (bound := ROUNDOFF * float(loss.max())) > _FEW_DIGITS:
        digits = int(-math.log10(min(bound, 1.0)))
        yield Notice(
            "ill_conditioned",
            f"The condition number on unit-norm columns is {factor.condition:.1e}, so rounding in the data may leave "
            f"{digits or 'no'} trustworthy digit{'s' * (digits != 1)} in x, with any solver. The fitted values are far "
            "less affected. Consider ridge, or fewer columns.",
        )


def _of_the_run(done: Attempt, options: Options) -> Iterator[Notice]:
    embedding, steps = done.prepared.factored.embedding, done.trace.steps
    if embedding and embedding.draw:
        detail = f"The first sketch lost rank that A has. Draw {embedding.draw + 1}, of {embedding.m} rows, was used."
        yield Notice("sketch_redrawn", detail)
    if done.rescued_at is not None:
        yield Notice(
            "safeguard",
            f"By step {done.rescued_at} the error had fallen behind the prediction, as this sketch has an eigenvalue "
            "outside the limiting law's edges. Conjugate gradients went on from the best iterate.",
        )
    if done.schedule and options.ridge:
        yield Notice("rate_is_a_bound", "With ridge the predicted rate is a bound: the steps may be faster.")
    if done.schedule and done.trace.clear is None:
        yield Notice("exact_start", "The start is exact to rounding, so there is no observed rate or relative error.")
    if done.status == "max_iterations" and options.tol != 0:
        yield Notice("max_iterations", f"The tolerance was not met in {steps} steps. Raise max_iterations.")
    if done.status == "stalled":
        cure = "Raise tol or leave it out" if options.tol else "Raise rcond or sketch_size, or use method=direct"
        yield Notice("stalled", f"Rounding stopped the progress short of the tolerance. {cure}.")
    if done.status == "diverged":
        yield Notice("diverged", "The recurrence diverged, so x is no solution. Use the safeguard or a larger sketch.")
