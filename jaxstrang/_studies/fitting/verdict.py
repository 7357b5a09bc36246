"""The verdict on a search: convergence, identifiability and standard errors."""

import dataclasses
import math
from collections.abc import Iterator

import jax
import numpy as np

from jaxstrang._studies.fitting.curvature import Curvature
from jaxstrang._studies.fitting.objective import Objective, Point
from jaxstrang._studies.fitting.result import Finding
from jaxstrang._studies.fitting.unknowns import MOST_WITH_ERROR_BARS, flat

# A statistic this many standard deviations from its mean is not put down to chance.
_SIGNIFICANT = 5
# A correlated residual above this fraction of the data's standard deviation makes a fit poor.
_POOR_FIT = 0.3
_Residuals = list[np.ndarray]  # Weighted, with NaN where nothing was measured.


@dataclasses.dataclass(frozen=True)
class Verdict:
    converged: bool
    findings: list[Finding]
    identifiable: bool | None = None
    stderr: np.ndarray | None = None
    correlation: np.ndarray | None = None


def is_at_minimum(curvature: Curvature, *, strictly: bool, stuck: bool = False) -> bool:
    """Whether the minimum is near: `strictly` to end a search, loosely to accept one that ended.

    A search that is `stuck` may have met the round-off of a long computation.
    """
    # This distance is over all the unknowns, and each further digit costs many iterations.
    near, far = (0.1, 1) if curvature.eliminated else (1e-3, 0.1)
    return curvature.is_within(near if strictly else far, 1000 if stuck else 10)


def judge(
    objective: Objective,
    point: Point,
    curvature: Curvature | None,
    residuals: _Residuals,
    spent: bool,
) -> Verdict:
    """The verdict on the best point, with the covariance s² (RᵀR)⁻¹ for a noise variance s²."""
    unknowns, reported = objective.unknowns, objective.unknowns.reported
    absorbed = curvature.eliminated / objective.noise.count if curvature else 0
    autocorr = _neighbour_correlation(residuals, absorbed)
    findings = _why_not_converged(objective, point, curvature, spent)
    if not findings and _is_poor(objective, point.loss, residuals, autocorr):
        findings = _failure(
            "poor_fit",
            "the search ended at a minimum that does not explain the data. Try another start, or "
            "check the model",
        )
    converged = not findings
    if (count := (~unknowns.nuisance).sum()) > MOST_WITH_ERROR_BARS:
        text = (
            f"No error bars: there are {count} unknowns, and the most for them is "
            f"{MOST_WITH_ERROR_BARS}. List those that need none in nuisance=."
        )
        return Verdict(converged, [*findings, Finding("too_many_unknowns", text)])
    if curvature is None:
        return Verdict(False, findings, None, np.full(count, np.nan), np.full((count,) * 2, np.nan))

    names, rows = np.array(unknowns.names(reported)), curvature.basis[:, reported]
    unidentified = curvature.invert(curvature.jacobian)[1] @ (rows != 0)
    if unidentified.any():
        verb = "separate" if unidentified.sum() > 1 else "determine"
        text = (
            f"The data cannot {verb} {', '.join(names[unidentified])}: fix one, add data, or start "
            "from values of the right size."
        )
        findings.append(Finding("unidentifiable", text))
    variance, on_variance = _variance(curvature)
    inverse, singular = curvature.invert(curvature.root)
    covariance, undetermined = rows.T @ inverse @ inverse.T @ rows, singular @ (rows != 0)
    std = np.where(undetermined, np.nan, np.sqrt(np.diag(covariance)))
    stderr = np.hypot(std * np.sqrt(variance), curvature.step @ rows)
    stderr *= 1 if converged and curvature.converged else np.nan
    if converged:
        uncertain = names[stderr > abs(flat(point.values)[reported])]
        findings += [*on_variance, *_remarks(objective, curvature, autocorr, uncertain)]
    return Verdict(
        converged=converged,
        findings=findings,
        identifiable=not unidentified.any(),
        stderr=np.where(undetermined, np.inf, stderr),
        correlation=np.clip(covariance / np.outer(std, std), -1, 1),
    )


def _failure(name: str, reason: str) -> list[Finding]:
    return [Finding(name, f"Not converged: {reason}.")]


def _why_not_converged(
    objective: Objective, point: Point, curvature: Curvature | None, spent: bool
) -> list[Finding]:
    if curvature is not None:
        if is_at_minimum(curvature, strictly=False, stuck=not spent):
            return []
        unknowns, step = objective.unknowns, curvature.step @ curvature.basis
        bound = np.where(step < 0, *unknowns.bounds)
        if pressed := unknowns.names(abs(bound - flat(point.values)) < 1e-3 * abs(step)):
            names = ", ".join(pressed[:5]) + f" and {len(pressed) - 5} more" * (len(pressed) > 5)
            reason = f"the data press {names} against a bound. Widen it, or check the model"
            return _failure("at_bound", reason)
    if spent:
        return _failure("max_iterations", "max_iterations was spent")
    reason = "no step lowers the loss, because the model fails or is not smooth near these values"
    return _failure("no_descent", reason)


def _remarks(
    objective: Objective, curvature: Curvature, autocorr: float, uncertain: np.ndarray
) -> Iterator[Finding]:
    """The reasons to doubt the error bars of a fit that has converged."""
    if autocorr:
        yield Finding(
            "correlated_residual",
            f"Neighbouring residuals are correlated ({autocorr:.2f}), so the error bars, which "
            "assume independent noise, are too small.",
        )
    if objective.misfit.penalty and not objective.noise.known:
        text = "With no sigma, the penalty is weighed as if the noise were 1."
        yield Finding("penalty_without_sigma", text)
    if not curvature.converged:
        text = "The error bars did not settle, as the nuisance is barely determined. Add a penalty."
        yield Finding("unsettled_errors", text)
    if uncertain.size:
        yield Finding("large_error", f"The error exceeds the value for {', '.join(uncertain)}.")


def _variance(curvature: Curvature) -> tuple[float, list[Finding]]:
    """The variance of the weighted noise, and any remark on it."""
    noise, chi2, dof = curvature.noise, curvature.reduced_chi2, curvature.dof
    if noise.known:
        # Wilson and Hilferty: the cube root of a reduced χ² is nearly normal.
        if dof > 0 and chi2 ** (1 / 3) > 1 + _SIGNIFICANT * math.sqrt(2 / (9 * dof)):
            text = (
                f"The residual is {chi2**0.5:.3g} times sigma, and the error bars are scaled "
                "up to match."
            )
            return chi2, [Finding("residual_above_sigma", text)]
        return 1.0, []
    if dof <= 0:
        text = "There are too few data to estimate the noise: give sigma."
        return np.nan, [Finding("too_few_data", text)]
    return max(chi2, (noise.precision * noise.norm) ** 2), []


def _neighbour_correlation(residuals: _Residuals, absorbed: float) -> float:
    """The largest correlation between neighbours along any axis, or 0 if all could be chance.

    Where unknowns have `absorbed` a fraction of the noise, that much correlation is expected.
    """
    largest = 0.0
    for residual in residuals:
        for axis in range(residual.ndim):
            # By signs alone, so that neither uneven noise nor a few large entries can mislead.
            signs = np.sign(np.moveaxis(residual, axis, -1)).ravel()
            signs = signs[abs(signs) == 1]  # Neighbours across a gap in the data count too.
            agreement = signs[1:] * signs[:-1] - absorbed
            if agreement.sum() > _SIGNIFICANT * math.sqrt(agreement.size):
                largest = max(largest, math.sin(math.pi / 2 * agreement.mean()))
    return largest if largest > 0.1 else 0.0


def _is_poor(objective: Objective, loss: float, residuals: _Residuals, autocorr: float) -> bool:
    misfit, noise = objective.misfit, objective.noise
    squares = sum(np.nansum(residual**2) for residual in residuals)
    if squares <= noise.precision * noise.norm**2 or (noise.known and squares < 2 * noise.count):
        return False
    if loss - squares / 2 > squares / 20:
        return False  # The penalty is meant to hold the model away from the data.
    total = 0.0  # The total sum of squares, about the weighted mean.
    for data, weights in zip(*jax.device_get((misfit.data, misfit.weights)), strict=True):
        if weights.any():
            total += np.sum((weights * (data - np.average(data, weights=weights**2))) ** 2)
    # With few data no correlation is significant, but a model may do no better than a constant.
    explains_little = squares > (0.5 if noise.known else 1.1) * total
    explains_little &= noise.count > 4 * objective.unknowns.count
    return explains_little or autocorr * squares > _POOR_FIT**2 * total
