"""Options, kinds of matrix and caches drawn together, against exact arithmetic. Every answer must be right.

To look into a failure, call `verify` with the seed that it prints. For a `compiled` one, use `always_compiled`.
"""

import itertools
from unittest import mock

import numpy as np
import pytest

import solver
from solver.factorization import prepare
from solver.planning import planner
from tests.scale import scaled
from tests.solver.combinations import cases, checks, joint_checks, oracle, sparse_cases

CASES_IN_A_BATCH = 50


def well_posed_case(seed, drawers):
    """The first draw whose rank does not hang on a cut-off, so that it has one right answer."""
    draws = (cases.draw(seed, attempt, drawers) for attempt in itertools.count())
    return next(case for case in draws if checks.model_of(case, 0.0).spectrum.rank_is_clear)


def verify(seed, drawers=cases.DRAWERS):
    """Return the reply, or None if it was rightly refused."""
    with oracle.many_digits():
        case = well_posed_case(seed, drawers)
        try:
            return _verify(case)
        except Exception as error:
            error.add_note(str(case))
            raise


def _verify(case):
    try:
        reply = cases.solve(case)
    except solver.InvalidProblem as error:
        if any(explains(case, error) for explains in checks.REFUSALS):
            return None
        raise
    assert "ridge_path" in case.options or np.array_equal(reply.ridge, case.options.get("ridge", 0))
    ridges = np.broadcast_to(reply.ridge, case.b.shape[1]).tolist()
    models = {ridge: checks.model_of(case, ridge) for ridge in ridges}
    for index, ridge in enumerate(ridges):
        target = checks.Target(case, reply, models[ridge], index)
        for check in checks.CHECKS + joint_checks.CHECKS:
            check(target)
    return reply


@pytest.mark.parametrize("batch", range(scaled(3)))
def test_every_combination_is_right(batch, loops):
    first = (2 * batch + loops.is_compiled) * CASES_IN_A_BATCH
    replies = [verify(seed) for seed in range(first, first + CASES_IN_A_BATCH)]
    converged = [reply for reply in replies if reply and reply.status == "converged"]
    assert len(converged) > CASES_IN_A_BATCH / 2


@pytest.mark.parametrize("batch", range(scaled(1)))
def test_every_sparse_combination_is_right_with_no_factor_or_is_handed_to_one(batch):
    first = batch * CASES_IN_A_BATCH
    with sparse_cases.diagonal_first():
        replies = [verify(seed, sparse_cases.DRAWERS) for seed in range(first, first + CASES_IN_A_BATCH)]
    by_diagonal = [reply for reply in replies if reply.diagnostics.preconditioner == "diagonal"]
    handed_over = [reply for reply in replies if "may lack full rank" in reply.reason]
    assert len(by_diagonal) > CASES_IN_A_BATCH / 4 and len(handed_over) > CASES_IN_A_BATCH / 10


@pytest.mark.parametrize("batch", range(scaled(1)))
def test_every_wide_combination_is_right_by_the_dual(batch, loops):
    first = batch * CASES_IN_A_BATCH
    replies = [verify(seed, cases.DUAL_DRAWERS) for seed in range(first, first + CASES_IN_A_BATCH)]
    by_dual = [reply for reply in replies if reply and reply.diagnostics.preconditioner == "dual"]
    assert len(by_dual) > CASES_IN_A_BATCH / 2


@pytest.mark.parametrize("batch", range(scaled(1)))
def test_every_combination_is_right_with_a_sketch_of_the_effective_dimension(batch):
    count = CASES_IN_A_BATCH // 4
    replies = [verify(seed, cases.WOODBURY_DRAWERS) for seed in range(batch * count, (batch + 1) * count)]
    by_woodbury = [reply for reply in replies if reply and reply.diagnostics.preconditioner == "woodbury"]
    assert len(by_woodbury) > count / 3


def draw_for_one_pass(case, rng):
    """What the planner needs to read a thin A once for its normal equations."""
    if case.traits["storage"] in ("csr", "csc", "labels"):
        case.traits["storage"] = "by columns"
    case.traits |= {"history": "cold", "planned as large": True}
    case.traits.pop("eliminated", None)
    case.options.pop("embedding", None)
    case.options["method"] = cases.one_of(rng, ["auto", "direct"])


@pytest.mark.parametrize("batch", range(scaled(1)))
def test_every_thin_combination_is_right_from_one_pass(batch, loops, monkeypatch):
    monkeypatch.setattr(planner, "_RISK", 0.01)  # or QR would come first at this size
    count = CASES_IN_A_BATCH // 2
    first = (2 * batch + loops.is_compiled) * count
    with mock.patch.object(prepare, "equilibrate_thin", wraps=prepare.equilibrate_thin) as one_pass:
        for seed in range(first, first + count):
            verify(seed, [*cases.DRAWERS, draw_for_one_pass])
    assert one_pass.call_count > count / 4


def draw_storage_as_labels(case, rng):
    cases.draw_storage(case, rng)
    case.traits["storage"] = "labels"


@pytest.mark.parametrize("batch", range(scaled(1)))
def test_every_combination_is_right_with_a_set_of_indicators_eliminated(batch):
    count = CASES_IN_A_BATCH // 2
    drawers = [draw_storage_as_labels if drawer is cases.draw_storage else drawer for drawer in cases.DRAWERS]
    replies = [verify(seed, drawers) for seed in range(batch * count, (batch + 1) * count)]
    by_elimination = [reply for reply in replies if reply and reply.diagnostics.preconditioner == "fixed_effects"]
    assert len(by_elimination) > count / 10
