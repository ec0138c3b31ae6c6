"""A solve for people: a table of coefficients for each target, and then the evidence."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from sketchls.results.folding import Row, folded_rows
from sketchls.results.layout import Facts, Listing, as_html, as_text
from sketchls.schemas.replies import SolveReply
from sketchls.solver import Array, Statistics

#: A covariance matrix of more coefficients than this is folded away.
_MOST_COVARIANCES = 12


class Summary(str):
    """Text that shows itself unquoted at a prompt, and as tables in a notebook."""

    html: str

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self.html


def summarize(fit: SolveReply, width: int | None, fold: bool) -> Summary:
    blocks = blocks_of(fit, fold)
    if fit.warnings:
        blocks.append(Facts([("warning", notice.message) for notice in fit.warnings]))
    summary = Summary(as_text(blocks, width))
    summary.html = as_html(blocks)
    return summary


def blocks_of(fit: SolveReply, fold: bool = True) -> list[Listing | Facts]:
    names = row_names(fit)
    rows: Sequence[Row] = folded_rows(names, fit.categories or {}) if fold else range(len(names))
    shown = [row for row in rows if isinstance(row, int)]
    labels = [names[row] if isinstance(row, int) else f"({row})" for row in rows]
    has_matrix = fit.statistics is not None and fit.statistics.covariance_matrix is not None
    folds_matrix = has_matrix and fold and len(names) > _MOST_COVARIANCES
    blocks: list[Listing | Facts] = []
    for k, target in enumerate(target_names(fit)):
        columns = []
        for heading, values in estimates(fit, k).items():
            cells = iter(_column(heading, values[shown], fit))
            columns.append((heading, [next(cells) if isinstance(row, int) else "" for row in rows]))
        title = f"{target}: {_count(fit.diagnostics.rows, 'row')}, {_count(len(fit.x), 'column')}"
        blocks.append(Listing(title, [("", labels), *columns]))
        if has_matrix and not folds_matrix:
            blocks.append(_covariance_listing(fit, k, names))
        blocks.append(Facts(list(_quality(fit, k))))
    status, *rest = _evidence(fit, folds_matrix)
    if len(target_names(fit)) == 1:
        return [*blocks[:-1], Facts([status, *_quality(fit, 0), *rest])]
    return [*blocks, Facts([status, *rest])]


def _covariance_listing(fit: SolveReply, k: int, names: list[str]) -> Listing:
    cells = [[number(value, 5) for value in column] for column in covariances(fit, k).T]
    return Listing("covariance matrix", [("", names), *zip(names, cells, strict=True)])


def covariances(fit: SolveReply, k: int) -> Array:
    """The covariance matrix for target k, in the order of `row_names`."""
    assert fit.statistics is not None and fit.statistics.covariance_matrix is not None
    matrix = fit.statistics.covariance_matrix
    if matrix.ndim > 2:
        matrix = matrix[:, :, k]
    if fit.intercept is None:
        return matrix
    return np.roll(matrix, (1, 1), axis=(0, 1))


def target_names(fit: SolveReply) -> list[str]:
    if fit.target_names:
        return fit.target_names
    if fit.x.ndim == 1:
        return ["b"]
    return [f"b[{k}]" for k in range(fit.x.shape[1])]


def row_names(fit: SolveReply) -> list[str]:
    names = fit.column_names or [f"x[{j}]" for j in range(len(fit.x))]
    return names if fit.intercept is None else ["(intercept)", *names]


def estimates(fit: SolveReply, k: int) -> dict[str, Array]:
    """By heading, what is known of each coefficient for target k, in the order of `row_names`."""

    def column(slopes: Array, constant: Any, axes: int = 1) -> Array:
        if fit.intercept is not None:
            constant = np.broadcast_to(np.nan if constant is None else constant, slopes.shape[1:])
            slopes = np.concatenate([constant[None], slopes])
        return slopes[..., k] if slopes.ndim > axes else slopes

    found = {"coefficient": column(fit.x, fit.intercept)}
    if fit.active_bounds is not None:
        found["at bound"] = column(fit.active_bounds, 0)
    if fit.error_bounds is not None:
        found["error bound"] = column(fit.error_bounds, fit.intercept_error_bound)
    statistics = fit.statistics
    if statistics is None:
        return found
    found["std error"] = column(statistics.standard_errors, statistics.intercept_standard_error)
    if statistics.t_values is None or statistics.p_values is None or statistics.confidence_intervals is None:
        return found
    found["t"] = column(statistics.t_values, statistics.intercept_t_value)
    found["p"] = column(statistics.p_values, statistics.intercept_p_value)
    intervals = column(statistics.confidence_intervals, statistics.intercept_confidence_interval, axes=2)
    level = f"{100 * statistics.confidence:g}%"
    found[f"{level} low"] = intervals[:, 0]
    found[f"{level} high"] = intervals[:, 1]
    return found


def number(value: Any, digits: int = 3) -> str:
    if isinstance(value, complex):
        return f"{value:.{digits}g}"
    return "-" if value is None or math.isnan(value) else f"{value:.{digits}g}"


def _column(heading: str, values: Array, fit: SolveReply) -> list[str]:
    """With the decimal points one above the other."""
    if heading == "at bound":
        return [("lower", "", "upper")[int(side) + 1] for side in values]
    cells = [_cell(heading, value, fit) for value in values]
    if heading in ("p", "error bound") or np.iscomplexobj(values):
        return cells
    tails = [len(cell.lstrip("-0123456789")) for cell in cells]
    longest = max(tails)
    return [cell + " " * (longest - tail) for cell, tail in zip(cells, tails, strict=True)]


def _cell(heading: str, value: Any, fit: SolveReply) -> str:
    if heading == "coefficient" and fit.error_bounds is not None:
        return repr(float(value))
    if heading == "p" and value < 1e-300:
        return "<1e-300"
    return number(value, {"coefficient": 6, "error bound": 2, "p": 2, "t": 4, "std error": 4}.get(heading, 5))


def _count(amount: float, noun: str) -> str:
    return f"{amount:,} {noun}{'' if amount == 1 else 's'}"


def _quality(fit: SolveReply, k: int) -> Iterator[tuple[str, str]]:
    def shown(values: Any, digits: int) -> str:
        return number(values[k] if np.ndim(values) else values, digits)

    statistics = fit.statistics
    if statistics:
        yield "R-squared", f"{shown(statistics.r_squared, 6)}, adjusted {shown(statistics.adjusted_r_squared, 6)}"
        freedom = shown(statistics.degrees_of_freedom, 10)
        yield "residual std", f"{shown(statistics.residual_std, 6)} on {freedom} degrees of freedom"
    if statistics and statistics.f_degrees_of_freedom is not None:
        yield from _f_test(statistics, k)
    if np.ndim(fit.ridge):
        yield "ridge", shown(fit.ridge, 6)
    yield "residual norm", shown(fit.diagnostics.residual_norm, 6)
    yield "backward error", shown(fit.diagnostics.backward_error, 2)


def _f_test(statistics: Statistics, k: int) -> Iterator[tuple[str, str]]:
    """An exact fit's F is infinite, which JSON makes undefined, so its p value shows which it is."""
    assert statistics.f_degrees_of_freedom is not None
    numerator, denominator = statistics.f_degrees_of_freedom.reshape(2, -1)[:, k]
    f = np.array(statistics.f_statistic, float).reshape(-1)[k]
    p = np.array(statistics.f_p_value, float).reshape(-1)[k]
    if math.isnan(p):
        yield "F test", "none"
        return
    freedom = f"{number(numerator, 10)} and {number(denominator, 10)} degrees of freedom"
    p_text = "p < 1e-300" if p < 1e-300 else f"p = {number(p, 2)}"
    yield "F test", f"{number(math.inf if math.isnan(f) else f, 6)} on {freedom}, {p_text}"


def _no_intercept(fit: SolveReply) -> str:
    """The F test leaves one direction untested if the columns fit a constant themselves."""
    statistics = fit.statistics
    if statistics is None or statistics.f_degrees_of_freedom is None or fit.active_bounds is not None:
        return "none was fitted"
    if np.any(statistics.f_degrees_of_freedom[0] == fit.diagnostics.rank):
        return "none was fitted, so R-squared is taken about zero and not the mean"
    return "none was fitted, but the columns fit a constant"


def _evidence(fit: SolveReply, folds_matrix: bool) -> Iterator[tuple[str, str]]:
    diagnostics = fit.diagnostics
    status: str = fit.status
    if diagnostics.iterations:
        status += f", after {_count(diagnostics.iterations, 'step')}"
    yield "status", status
    if fit.intercept is None:
        yield "intercept", _no_intercept(fit)
    if fit.path is not None:
        tried = fit.path.ridge
        chosen = "for each target" if np.ndim(fit.ridge) else f"{fit.ridge:.6g}"
        yield "ridge", f"{chosen}, the best of {len(tried)} from {tried[0]:.3g} to {tried[-1]:.3g}"
        for name, errors in (("leave-one-out", fit.path.loo_error), ("held-out folds", fit.path.cv_error)):
            if errors is not None:
                least_error = np.nanmin(errors, axis=0, initial=np.inf).mean()
                yield name, f"{number(least_error, 6)} mean squared error"
    elif np.ndim(fit.ridge) == 0 and fit.ridge:
        yield "ridge", f"{fit.ridge:.6g}"
    yield "method", _method(fit)
    yield "why", fit.reason
    if fit.rates.predicted is not None or fit.rates.observed is not None:
        yield "rate per step", f"{number(fit.rates.observed, 2)} observed, {number(fit.rates.predicted, 2)} predicted"
    if diagnostics.rank is None:
        yield "rank", "unknown"
    else:
        yield "rank", f"{diagnostics.rank:,} of {diagnostics.columns:,}"
        scaled = number(diagnostics.scaled_condition_number)
        yield "condition", f"{number(diagnostics.condition_number)}, or {scaled} on unit-norm columns"
    if diagnostics.effective_dimension is not None:
        yield "effective dimension", f"{diagnostics.effective_dimension:,.0f}"
    if fit.statistics:
        covariance: str = fit.statistics.covariance
        if fit.statistics.clusters:
            covariance += f", on {_count(fit.statistics.clusters, 'group')}"
        if folds_matrix:
            covariance += "; its matrix is too large to show, and is in statistics.covariance_matrix"
        yield "covariance", covariance
    categories = fit.categories or {}
    references = [f"{name}[{category.reference}]" for name, category in categories.items() if category.reference]
    if references:
        yield "reference", ", ".join(references)
    if fit.input.dropped_rows:
        yield "dropped", _count(fit.input.dropped_rows, "row")
    yield "seconds", number(diagnostics.seconds["total"])


def _method(fit: SolveReply) -> str:
    text: str = fit.method
    if fit.embedding:
        text += f", {fit.embedding} sketch of {fit.sketch_size:,} rows, seed {fit.seed}"
    if fit.finished_by != fit.method:
        text += f", finished by {fit.finished_by}"
    return text
