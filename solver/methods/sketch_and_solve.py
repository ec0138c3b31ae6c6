"""The sketched problem's own solution, with no steps."""

from solver.core.solution import Status
from solver.iteration.loop import Iteration
from solver.iteration.run import Point
from solver.methods.base import Method
from solver.methods.optimal import optimal_schedule
from solver.theory.law import Law
from solver.theory.schedule import Schedule


class SketchAndSolve(Method):
    name = "sketch_and_solve"
    iterative = False
    needs_qr = True

    def schedule(self, law: Law, perturbation: float = 0.0, ridge: bool = False) -> Schedule:
        """The optimal method's, by which its sketch is sized."""
        return optimal_schedule(law, ridge=ridge)

    def planned_steps(self, steps: int) -> int:
        return 0

    def finish(self, iteration: Iteration, start: Point, tol: float | None) -> tuple[Point, Status]:
        return start, "approximate"
