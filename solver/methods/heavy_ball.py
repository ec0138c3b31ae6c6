"""The heavy ball, tuned to the embedding's own law."""

from solver.methods.base import Method
from solver.theory.law import Law
from solver.theory.schedule import Schedule, constant_momentum


class HeavyBall(Method):
    name = "heavy_ball"

    def schedule(self, law: Law, perturbation: float = 0.0, ridge: bool = False) -> Schedule:
        return constant_momentum(law, *law.hull, perturbation)
