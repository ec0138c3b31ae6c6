"""The heavy ball, tuned to the Gaussian law whatever the embedding."""

from solver.methods.base import Method
from solver.theory.law import Law
from solver.theory.schedule import Schedule, constant_momentum


class HeavyBallBaseline(Method):
    name = "heavy_ball_baseline"

    def schedule(self, law: Law, perturbation: float = 0.0, ridge: bool = False) -> Schedule:
        return constant_momentum(law, *Law(law.d, law.m).edges, perturbation)
