"""Measures of predicted risks, from a table of cases and controls at each level of risk.

A yes/no outcome gives the table directly. Censored times give it at a horizon, with each known
outcome weighted for censoring. All that follows is then the same for both.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logit

from pleass_dask.core.newton import Derivatives, minimise
from pleass_dask.kernels.jit import Array

Pairs = tuple[float, float]
"""The weight of the pairs that are ranked rightly, and that of all pairs that can be ranked."""
_LEAST_RISK = 1e-15


def ratio(above: Array | float, below: Array | float) -> Array:
    """A quotient, which is NaN where the divisor is not positive."""
    return np.asarray(above / np.where(np.greater(below, 0), below, np.nan))


def share(pairs: Pairs) -> float:
    """The share of the pairs that are ranked rightly, or NaN if there are none."""
    return float(ratio(*pairs))


def calibration_line(
    link: Array, weight: Array, observed: Array, is_count: bool = False
) -> dict[str, float]:
    """Regress outcomes on the link of their predictions (Cox 1958).

    The slope b is from g(E[y]) = a + b * link, and the intercept a from g(E[y]) = a + link, which
    is calibration in the large. g is the logit, or for counts the logarithm.

    Args:
        link: g of the prediction, in each cell of a table.
        weight: The weight of each cell's subjects.
        observed: The weighted sum of their outcomes.
        is_count: Whether the regression is Poisson's, and not logistic.
    """
    total = max(float(weight.sum()), 1e-300)
    weight, observed = weight / total, observed / total

    def regress(columns: Array) -> Array:
        def derivatives(coefficients: Array) -> Derivatives:
            eta = link + columns @ coefficients
            mean = np.exp(np.minimum(eta, 200)) if is_count else expit(eta)
            cumulant = mean if is_count else np.logaddexp(0, eta)
            variance = weight * (mean if is_count else mean * (1 - mean))
            hessian = (columns.T * variance) @ columns + 1e-14 * np.eye(len(coefficients))
            loss = weight @ cumulant - observed @ eta
            return loss, (weight * mean - observed) @ columns, hessian

        found, _, converged = minimise(derivatives, np.zeros(columns.shape[1]))
        return found if converged else found * np.nan

    slope = intercept = np.nan
    with_event = link[observed > 0]
    without = link[weight > 0] if is_count else link[weight - observed > 1e-12 * weight]
    if len(with_event) and len(without):
        constant = np.ones((len(link), 1))
        intercept = regress(constant)[0]
        # Where the predictions separate the outcomes, or are all equal, no slope is the best.
        if with_event.min() < without.max() and without.min() < with_event.max():
            centred = link - weight @ link
            spread = np.sqrt(weight @ centred**2)
            slope = 1 + regress(np.column_stack([constant, centred / spread]))[1] / spread
    return {"calibration_slope": float(slope), "calibration_intercept": float(intercept)}


@dataclass(frozen=True)
class RiskTable:
    """Weighted sums at each level of predicted risk, from the lowest level up.

    Attributes:
        level: What the rows are sorted by. Subjects with one level count as tied.
        weight: The weight of everyone at that level, the censored included.
        predicted: The weighted sum of their risks.
        cases: The weight of those who had the event.
        controls: The weight of those who are known not to have had it.
        squared_error: The weighted sum of (outcome - risk)^2 over all levels.
    """

    level: Array
    weight: Array
    predicted: Array
    cases: Array
    controls: Array
    squared_error: float

    @property
    def risk(self) -> Array:
        """The mean predicted risk at each level."""
        return np.asarray(self.predicted / self.weight)

    def pairs(self) -> Pairs:
        """The pairs of a case and a control, whose share is the AUC. A tie counts as half."""
        lower_controls = np.cumsum(self.controls) - self.controls / 2
        return self.cases @ lower_controls, self.cases.sum() * self.controls.sum()

    def figures(self) -> dict[str, float]:
        """The Brier score, the AUC, the average precision and the measures of calibration.

        The average precision is the mean, over the cases, of the positive predictive value at the
        case's own risk.
        """
        cases, known = self.cases, self.cases + self.controls
        precision = _from_each_row(cases)[:-1] / np.maximum(_from_each_row(known)[:-1], 1e-300)
        log_odds = logit(np.clip(self.risk, _LEAST_RISK, 1 - _LEAST_RISK))
        return {
            "auc": share(self.pairs()),
            "brier": self.squared_error / self.weight.sum(),
            "average_precision": float(ratio(cases @ precision, cases.sum())),
            **calibration_line(log_odds, known, cases),
            "observed_over_expected": float(ratio(cases.sum(), self.predicted.sum())),
        }

    def decisions(self, first_flagged: Array, thresholds: Array) -> dict[str, Array]:
        """What comes of flagging everyone from some row up, for each of several thresholds.

        At a threshold t, the net benefit is (true positives - false positives * t / (1 - t)) / n
        (Vickers and Elkin 2006). `net_benefit_all` is that of flagging everyone.
        """
        total, cases, controls = self.weight.sum(), self.cases.sum(), self.controls.sum()
        true_positive = _from_each_row(self.cases)[first_flagged]
        false_positive = _from_each_row(self.controls)[first_flagged]
        false_negative = np.append(0, np.cumsum(self.cases))[first_flagged]
        true_negative = np.append(0, np.cumsum(self.controls))[first_flagged]
        odds = ratio(thresholds, 1 - thresholds)
        return {
            "flagged": _from_each_row(self.weight)[first_flagged] / total,
            "sensitivity": ratio(true_positive, true_positive + false_negative),
            "specificity": ratio(true_negative, true_negative + false_positive),
            "ppv": ratio(true_positive, true_positive + false_positive),
            "npv": ratio(true_negative, true_negative + false_negative),
            "net_benefit": (true_positive - odds * false_positive) / total,
            "net_benefit_all": (cases - odds * controls) / total,
        }

    def curves(self, most: int = 500) -> dict[str, Array]:
        """The `decisions`, with their `threshold`, at up to about `most` of the levels.

        The levels are spread evenly over the cases and over everyone, so that the ROC and the
        precision-recall curve are both smooth.
        """
        rows = np.arange(len(self.level))
        if len(rows) > most:
            passed = np.cumsum(self.weight / self.weight.sum())
            passed += np.cumsum(self.cases) / max(self.cases.sum(), 1e-300)
            rows = np.unique(np.searchsorted(passed, np.linspace(0, passed[-1], most)))
        thresholds = np.append(self.risk[rows], 1.0)
        found = self.decisions(np.append(rows, len(self.level)), thresholds)
        return found | {"threshold": thresholds}


def _from_each_row(sums: Array) -> Array:
    """The total from each row to the last, and then a zero for no rows."""
    return np.append(np.cumsum(sums[::-1])[::-1], 0.0)
