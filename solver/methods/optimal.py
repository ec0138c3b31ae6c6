"""The optimal first-order method: Algorithm 2 of Lacotte and Pilanci (2020), or Algorithm 1 for a Gaussian sketch.

To minimise f(x) = ½‖Ax − b‖², draw one m×n sketch S, factor H = (SA)ᵀ(SA), and take

    x₁ = x₀ + b₁·H⁻¹∇f(x₀),
    xₜ = xₜ₋₁ + bₜ·H⁻¹∇f(xₜ₋₁) + (1 − aₜ)(xₜ₋₂ − xₜ₋₁).

aₜ and bₜ come from the orthogonal polynomials of the limiting law of UᵀSᵀSU, where U is an orthonormal basis of A's
columns. That law does not depend on A, so they are known before any data is read; `theory/schedule.py` derives them.
With γ = d/n, ξ = m/n and ρ = d/m, each step multiplies ‖A(x − x*)‖² by τ = ρ(1 − ξ)/(1 − γ) for an SRHT, and by ρ
for a Gaussian sketch. In the limit of large sizes, no first-order method has a better rate with that sketch.

The notation is the paper's, so the step length bₜ has nothing to do with the right-hand side b.

J. Lacotte and M. Pilanci, "Optimal Randomized First-Order Methods for Least-Squares Problems", ICML 2020.
"""

import cmath
from collections.abc import Iterator

import numpy as np

from ..iteration.iterate import Iterate
from ..iteration.run import Run
from ..theory.law import Law
from ..theory.schedule import Schedule, constant_momentum
from .base import Method, all_sizes


class Optimal(Method):
    name = "optimal"

    def schedule(self, law: Law, perturbation: float = 0.0, ridge: bool = False) -> Schedule:
        return optimal_schedule(law, perturbation, ridge)

    def steps(self, run: Run, schedule: Schedule) -> Iterator[Iterate]:
        return momentum_steps(run, schedule)

    def operations(self, n: int, d: int, sampled_from: float, reduction: float) -> dict[str, float | None]:
        return {self.name: self.least_operations(n, d, sampled_from, reduction, all_sizes(d))}


def momentum_steps(run: Run, schedule: Schedule) -> Iterator[Iterate]:
    """Yield xₜ = xₜ₋₁ + bₜ·H⁻¹∇f(xₜ₋₁) + (1 − aₜ)(xₜ₋₂ − xₜ₋₁), at one pass over A each."""
    point = run.origin
    delta = np.zeros_like(point.x)  # xₜ − x₀
    step = np.zeros_like(point.x)  # xₜ − xₜ₋₁
    for a, b in schedule.coefficients():
        preconditioned_gradient = -point.newton_step
        step = b * preconditioned_gradient - (1 - a) * step
        delta = delta + step
        point = run.at(delta)
        yield point


def optimal_schedule(law: Law, perturbation: float = 0.0, ridge: bool = False) -> Schedule:
    """The schedule whose aₜ and bₜ tend to a = 1 + τ and b = −(1 − ρ)²/(1 − γ), on the scale where E[SᵀS] = I.

    The paper's perturbation δ takes a·(1 + δ) and b·(1 − δ), which trades some speed for a margin at the law's edges.
    `ridge` says that the problem has one. `theory/law.py` defines the edges, and the atom that appears if d + m > n.
    """
    if law.xi == 1:
        # S keeps every row, so H = AᵀA and one Newton step solves the problem. Any more are iterative refinement.
        return Schedule(law, a=1.0, b=perturbation - 1, rate=perturbation**2, is_optimal=not perturbation)
    if ridge and law.atom:
        # A ridge term pulls eigenvalues into the gap below the atom, where the law's own polynomials are large.
        return constant_momentum(law, *law.hull, perturbation)
    a = (1 + law.tau) * (1 + perturbation)
    one_minus_rho = (law.m - law.d) / law.m
    b = -(one_minus_rho**2) / (1 - law.gamma) * (1 - perturbation)
    rate = law.tau
    if perturbation:
        rate = max(_rate_at(a, b, edge) for edge in law.edges)
    return Schedule(law, a, b, rate, law.gamma, law.tau, is_optimal=not perturbation)


def _rate_at(a: float, b: float, eigenvalue: float) -> float:
    """The factor per step on the squared error along one eigenvector: max |z|² over z² − (a + b/λ)z + a − 1 = 0."""
    half_sum = (a + b / eigenvalue) / 2
    half_gap = cmath.sqrt(half_sum**2 - (a - 1))
    return max(abs(half_sum + half_gap), abs(half_sum - half_gap)) ** 2
