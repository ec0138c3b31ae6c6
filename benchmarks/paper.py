"""The three figures of Lacotte and Pilanci (ICML 2020), made through the public interface.

    python -m benchmarks.paper [spectra] [errors] [rates] [--trials 20]

As in the paper n = 8192, A has singular values 0.98ʲ, x ~ N(0, I/d) and b = Ax + N(0, I/n). Unlike it, the condition
number is capped at 1e4, where rounding would otherwise hide the rates. Every run starts from zero.
"""

import argparse

import numpy as np

import solver
from benchmarks.measure import header, row
from benchmarks.plots import figure

N = 8192
STEPS = 12
METHODS = {
    "optimal, SRHT": {"method": "optimal"},
    "optimal, SRHT, δ = 0.01": {"method": "optimal", "perturbation": 0.01},
    "heavy_ball, SRHT": {"method": "heavy_ball"},
    "heavy_ball_baseline, SRHT": {"method": "heavy_ball_baseline"},
    "cg, SRHT": {"method": "cg"},
    "refreshed, SRHT": {"method": "refreshed"},
    "optimal, Gaussian": {"method": "optimal", "embedding": "gaussian"},
}


def problem(d):
    rng = np.random.default_rng(d)
    U, V = (np.linalg.qr(rng.standard_normal((rows, d)))[0] for rows in (N, d))
    A = U * np.maximum(0.98 ** np.arange(d), 1e-4) @ V.T
    return A, A @ rng.standard_normal(d) / d**0.5 + rng.standard_normal(N) / N**0.5


def trials(A, b, m, count, labels, **options):
    """For each label, its solutions. The cache lets the methods of one trial share its sketch."""
    context = solver.Context(cache=solver.FactorCache(2**30), cache_key="A")
    fixed = {"sketch_size": m, "start": "zero", "tol": 0, "max_iterations": STEPS, "context": context} | options
    found = {label: [] for label in labels}
    for seed in range(count):
        for label in labels:
            # A refreshed trial factors a sketch for every step, and in doing so averages over as many draws.
            if METHODS[label]["method"] != "refreshed" or seed < max(1, count // 10):
                found[label].append(solver.solve(A, b, seed=seed, **fixed, **METHODS[label]))
    return found


def spectra(_):
    A = problem(1640)[0]
    context = solver.Context(cache=solver.FactorCache(2**30), cache_key="A")
    header("Kolmogorov-Smirnov distance of one draw from the law", "m", "SRHT", "Gaussian")
    with figure("spectra", 3) as axes:
        for ax, m in zip(axes, (1720, 3280, 4915), strict=True):
            srht, gaussian = (
                solver.draw_spectrum(A, embedding=name, sketch_size=m, seed=0, context=context)
                for name in ("srht", "gaussian")
            )
            ax.stairs(srht.histogram.density, srht.histogram.edges, fill=True, color="0.8", label="one SRHT draw")
            ax.plot(srht.theory.density.x, srht.theory.density.y, label="SRHT law")
            ax.plot(gaussian.theory.density.x, gaussian.theory.density.y, "--", label="Marchenko-Pastur")
            ax.set(title=f"m = {m}", xlabel="eigenvalue", ylim=(0, 1.6))
            row(m, f"{srht.ks_distance:.4f}", f"{gaussian.ks_distance:.4f}")
        axes[0].set_ylabel("density")


def errors(count):
    A, b = problem(1640)
    table = {label: [] for label in METHODS}
    sizes = (1802, 3280, 5734)
    with figure("errors", 3) as axes:
        for ax, m in zip(axes, sizes, strict=True):
            for label, found in trials(A, b, m, count, METHODS, include="errors").items():
                curves = np.array([[step.error for step in each.history] for each in found])
                (line,) = ax.semilogy(np.median(curves, axis=0), "o", markersize=3, label=label)
                ax.semilogy([step.predicted_error for step in found[0].history], color=line.get_color(), linewidth=1)
                observed = np.median([each.rates.observed for each in found])
                table[label].append(f"{found[0].rates.predicted:.4f} / {observed:.4f}")
            ax.set(title=f"m = {m}, ξ = {m / N:.2f}", xlabel="step (lines: predicted, dots: median)")
        axes[0].set_ylabel("relative ‖A(x − x*)‖²")
    header("Predicted / median observed rate, d = 1640", "Method", *(f"m = {m}" for m in sizes))
    for label, cells in table.items():
        row(label, *cells)


def rates(count):
    labels = ["optimal, SRHT", "optimal, SRHT, δ = 0.01", "optimal, Gaussian"]
    header("Worst gap of the median observed rate from the predicted one, over m", "d", *labels)
    with figure("rates", 3) as axes:
        for ax, d in zip(axes, (500, 1250, 2000), strict=True):
            A, b = problem(d)
            sizes, gaps = np.linspace(1.4 * d, 6000, 4).astype(int).tolist(), []
            runs = [trials(A, b, m, max(1, count // 4), labels) for m in sizes]
            for label in labels:
                predicted = np.array([run[label][0].rates.predicted for run in runs])
                observed = np.array([np.median([each.rates.observed for each in run[label]]) for run in runs])
                (line,) = ax.plot(sizes, observed, "o", label=label)
                ax.plot(sizes, predicted, color=line.get_color(), linewidth=1)
                gaps.append(f"{abs(observed / predicted - 1).max():.1%}")
            ax.set(title=f"d = {d}", xlabel="m (lines: predicted, dots: median)", ylim=(0, 0.8))
            row(d, *gaps)
        axes[0].set_ylabel("rate")


if __name__ == "__main__":
    figures = {"spectra": spectra, "errors": errors, "rates": rates}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("figures", nargs="*", default=list(figures))
    parser.add_argument("--trials", type=int, default=20)
    arguments = parser.parse_args()
    for name in arguments.figures:
        figures[name](arguments.trials)
