"""The coefficients of the first-order methods: Algorithms 1 and 2 of Lacotte and Pilanci, and the heavy ball.

Source: J. Lacotte and M. Pilanci, "Optimal Randomized First-Order Methods for Least-Squares Problems", ICML 2020.

A is n×d and the sketch S is m×n, with γ = d/n, ξ = m/n and ρ = d/m. With H = (SA)ᵀSA and g(x) = Aᵀ(Ax − b), every
method here minimises ‖Ax − b‖² by

    x₁ = x₀ + b₁·H⁻¹g(x₀)
    xₜ = xₜ₋₁ + bₜ·H⁻¹g(xₜ₋₁) + (1 − aₜ)(xₜ₋₂ − xₜ₋₁)

Algorithm 1 (Gaussian sketch)

    aₜ = 1 + ρ,    bₜ = −(1 − ρ)²

Algorithm 2 (SRHT or Haar sketch, scaled so that SSᵀ = I)

    λ, Λ = (√((1 − γ)ξ) ∓ √((1 − ξ)γ))²            the edges of the spectrum
    τ    = ((√Λ − √λ) / (√Λ + √λ))²                the rate
    c    = 4 / (1/√Λ + 1/√λ)²
    α, β = (1 ∓ √τ)²
    ω    = 4 / (√(β − c) + √(α − c))²
    κ    = ((√(β − c) − √(α − c)) / (√(β − c) + √(α − c)))²
    η    = 1 + κ + ωc

    u₀ = 1,    u₁ = 1 + ωc,    uₜ = η·uₜ₋₁ − κ·uₜ₋₂
    aₜ = η·uₜ₋₁/uₜ,    bₜ = −ωc·uₜ₋₁/uₜ

The closed form of Algorithm 2

uₜ grows geometrically and overflows, so its recurrence is solved instead of run.

1. Substituting the edges gives τ = ρ(1 − ξ)/(1 − γ), c = ξ(1 − ρ)²/(1 − γ) and ω = (1 − γ)/(1 − ξ).
2. β − α = 4√τ and α + β = 2(1 + τ) give κ = ω²τ and η = ω(1 + τ). So the roots of z² − ηz + κ are ω and ωτ.
3. u₀ and u₁ fix the weights of the two roots: uₜ = ωᵗ·vₜ, with vₜ = 1 − γ + γτᵗ.
4. ω cancels, which leaves aₜ = (1 + τ)·vₜ₋₁/vₜ and bₜ = −c·vₜ₋₁/vₜ.
5. This package scales S so that E[SᵀS] = I, which divides H, and therefore bₜ, by ξ:

    aₜ = (1 + τ)·vₜ₋₁/vₜ,    bₜ = −(1 − ρ)²/(1 − γ)·vₜ₋₁/vₜ

That is what `Schedule` computes, from the limits a and b that `methods.optimal` gives it. At γ = ξ = 0 it is
Algorithm 1. Where γ + ξ > 1 the law has an atom, which the paper leaves out. Step 1 then holds with the negative root
for √(α − c), and the closed form is still optimal.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import count, repeat

import numpy as np

from .law import Law


@dataclass(frozen=True)
class Schedule:
    """The coefficients aₜ = a·vₜ₋₁/vₜ and bₜ = b·vₜ₋₁/vₜ, with vₜ = 1 − γ + γτᵗ, and their errors on `law`.

    With `gamma` left at 0 the coefficients are constant, as for the heavy ball.
    """

    law: Law
    #: The limits of aₜ and bₜ.
    a: float
    b: float
    #: The asymptotic factor per step on ‖A(xₜ − x*)‖².
    rate: float
    gamma: float = 0.0
    tau: float = 0.0
    #: Whether these are the unperturbed optimal coefficients, whose error from a start independent of S is τᵗ/vₜ.
    is_optimal: bool = False
    #: A new sketch is drawn for each step, so the error is rateᵗ from any start.
    memoryless: bool = False

    def _v(self, t: int) -> float:
        return 1 - self.gamma + self.gamma * self.tau**t

    def coefficients(self) -> Iterator[tuple[float, float]]:
        """(aₜ, bₜ) for t = 1, 2, …. The first step has no momentum, so a₁ = 1."""
        yield 1.0, self.b * (self._v(0) / self._v(1))
        for t in count(2):
            ratio = self._v(t - 1) / self._v(t)
            yield self.a * ratio, self.b * ratio

    def errors(self, sketched_start: bool = False, estimated: bool = False, points: int = 128) -> Iterator[float]:
        """For t = 1, 2, …, the expected relative ‖A(xₜ − x*)‖², or with `estimated` the relative gᵀH⁻¹g.

        The error is ∫Πₜ(1/x)² dμ(x), where μ is the law and Πₜ(y) = (aₜ + bₜy)·Πₜ₋₁(y) + (1 − aₜ)·Πₜ₋₂(y), Π₀ = 1.
        With `sketched_start`, x₀ is the sketched problem's solution, which weights μ by (1 − ξx)/x. The estimate
        weights it by 1/x. Where the integral has no closed form, it is taken by quadrature on so many `points`.
        """
        if self.memoryless:
            return (self.rate**t for t in count(1))
        if self.is_optimal and not sketched_start and not estimated:
            return (self.tau**t / self._v(t) for t in count(1))
        return self._errors_by_quadrature(sketched_start, estimated, points)

    def _errors_by_quadrature(self, sketched_start: bool, estimated: bool, points: int) -> Iterator[float]:
        x, mass = self.law.quadrature(points)
        if sketched_start and self.law.xi < 1:
            mass = mass * np.maximum(1 - self.law.xi * x, 0) / x
        if estimated:
            mass = mass / x
        # These hold √mass·Πₜ(1/x) and √mass·Πₜ₋₁(1/x).
        current = np.sqrt(mass / mass.sum())
        previous = current
        for a, b in self.coefficients():
            following = (a + b / x) * current + (1 - a) * previous
            previous = current
            current = following
            error = float(current @ current)
            if error >= 1e290:
                yield from repeat(math.inf)
            elif error > 1e-290:
                yield error
            else:
                yield from repeat(0.0)

    def steps_to(self, reduction: float) -> int:
        """Steps that multiply the error by `reduction`, at the asymptotic rate."""
        if reduction >= 1:
            return 0
        rate = min(max(self.rate, 1e-300), 1 - 1e-15)
        return math.ceil(math.log(reduction) / math.log(rate))


def constant_momentum(law: Law, low: float, high: float, delta: float) -> Schedule:
    """Polyak's heavy ball for eigenvalues in [λ, Λ] = [low·(1 − δ), high·(1 + δ)].

    The step is 4/(1/√Λ + 1/√λ)². The momentum, which is also the rate, is ((√Λ − √λ)/(√Λ + √λ))².
    """
    sqrt_low = math.sqrt(low * (1 - delta))
    sqrt_high = math.sqrt(high * (1 + delta))
    step = 4 / (1 / sqrt_high + 1 / sqrt_low) ** 2
    momentum = ((sqrt_high - sqrt_low) / (sqrt_high + sqrt_low)) ** 2
    return Schedule(law, a=1 + momentum, b=-step, rate=momentum)
