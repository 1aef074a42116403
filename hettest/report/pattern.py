"""Where the variance changes, in what shape, and by how much."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from hettest._linalg import Projection, orthonormal_slopes
from hettest._linalg.tolerances import TIED
from hettest.exceptions import ConvergenceError
from hettest.inference.log_scale import solve_log_scale
from hettest.verdict.directions import FITTED, Term
from hettest.verdict.evidence import PAST, Evidence, fading_memory
from hettest.verdict.ranking import ClusteredRanking

LEVEL = 0.05
NO_PATTERN = "none found"
BENT = ("U-shaped", "hump-shaped", "irregular")

# Past this many rows a scale is fitted to an evenly spaced sample. Its error is then about 1%.
_MOST_ROWS = 50_000
_ARM_Z = 1.645


@dataclass(frozen=True, eq=False)
class Pattern:
    """What the verdict's evidence says of each term. Scales are for the fit's rows."""

    evidence: Evidence

    @cached_property
    def terms(self) -> dict[str, Term]:
        """The terms that were tested, by name."""
        tested = {member.subject for member in self.evidence.members}
        return {term.name: term for term in self.evidence.directions.terms if term.name in tested}

    @cached_property
    def tests(self) -> pd.DataFrame:
        """For each term its adjusted p-value, its own, and the shape of its pattern."""
        evidence, names = self.evidence, list(self.terms)
        if any(member.subject == PAST for member in evidence.members):
            names.append(PAST)
        alone, adjusted = evidence.subject_pvalues(names)
        shapes = [
            self._shape(name) if pvalue <= LEVEL else NO_PATTERN
            for name, pvalue in zip(names, adjusted, strict=True)
        ]
        columns = {"pvalue": adjusted, "unadjusted_pvalue": alone, "shape": shapes}
        return pd.DataFrame(columns, index=pd.Index(names, name="regressor"))

    @cached_property
    def table(self) -> pd.DataFrame:
        """`tests`, and how far the scale moves with each term taken alone."""
        ratios = []
        for name in self.tests.index:
            in_groups = name in self.terms and self.terms[name].grouping
            ratios.append(_ratio(self.scale_along(name), 0 if in_groups else 0.1))
        return self.tests.assign(scale_ratio=ratios)

    @cached_property
    def ranked(self) -> list[str]:
        """The terms' names, strongest evidence first."""
        return sorted(self.tests.index, key=lambda name: -self.evidence.combined(name)[0])

    @property
    def found(self) -> list[str]:
        """Those of `ranked` that stand out after adjustment."""
        return [name for name in self.ranked if self.tests.loc[name, "pvalue"] <= LEVEL]

    @cached_property
    def follows_fit(self) -> bool:
        """Whether the fitted values show the change better than any one term."""
        if not any(member.subject == FITTED for member in self.evidence.members):
            return False
        along_fit, best = (self.evidence.combined(name)[0] for name in (FITTED, self.ranked[0]))
        return bool(along_fit > max(best, -np.log10(LEVEL / len(self.ranked))))

    @cached_property
    def scale(self) -> np.ndarray:
        """The relative scale of each row, fitted on the terms that stand out, or else on all."""
        columns = [self._columns(name) for name in self.found or self.ranked]
        if self.follows_fit and (fitted := self.evidence.directions.fitted):
            columns.append(self.evidence.directions.columns[:, fitted.curve])
        return self._fit(np.hstack(columns))

    @property
    def scale_ratio(self) -> float:
        """The 90th percentile of `scale` over its 10th."""
        return _ratio(self.scale, 0.1)

    def scale_along(self, name: str) -> np.ndarray:
        """The relative scale of each row, fitted on one term."""
        return self._fit(self._columns(name))

    def _columns(self, name: str) -> np.ndarray:
        """As much of a term as its pattern calls for."""
        if name == PAST:
            ranking = self.evidence.ranking
            memory = np.zeros((len(self.evidence.directions.columns), 1))
            memory[ranking.observations.rows, 0] = fading_memory(ranking.scores)
            return memory
        term, shape = self.terms[name], self.tests.loc[name, "shape"]
        chosen = {NO_PATTERN: term.trend, "irregular": term.columns}.get(str(shape), term.curve)
        return self.evidence.directions.columns[:, chosen]

    def _shape(self, name: str) -> str:
        if name == PAST:
            return "clusters in time"
        term = self.terms[name]
        if term.categorical:
            return "differs by group"
        ranking, seen = self.evidence.ranking, self.evidence.ranking.observations
        basis = orthonormal_slopes(seen.columns(self.evidence.directions.columns[:, term.columns]))
        if term.values.shape[1] > 1 or not basis.size:
            return "varies"
        scores = ranking.scores * seen.weights
        sums = scores @ basis / scores.std()
        if isinstance(ranking, ClusteredRanking):  # Dependent rows count for fewer.
            sums /= np.sqrt(max(self.evidence.variances[list(term.columns)].mean(), 1))
        return _polynomial_shape(seen.of_rows(term.values[:, 0]), basis, sums)

    def _fit(self, z: np.ndarray) -> np.ndarray:
        """exp(z'gamma) with a median of one; NaN if the residuals defeat the fit."""
        seen, sizes = self.evidence.ranking.observations, self.evidence.ranking.sizes
        used = np.arange(0, len(sizes), -(-len(sizes) // _MOST_ROWS))
        used = used[sizes[used] > 0]
        seen_z = seen.columns(z)[used]
        varying = np.ptp(seen_z, axis=0) > TIED
        weights = seen.weights[used]
        space = Projection(seen_z[:, varying], weights=weights)
        basis = space.basis() / np.sqrt(weights)[:, None]
        try:
            coef = solve_log_scale(basis, np.log(sizes[used]), weights)
        except ConvergenceError:
            return np.full(len(z), np.nan)
        log_scale = z[:, varying][:, space.kept] @ (space.coefficient_map() @ coef)[1:]
        return np.exp(np.clip(log_scale - np.median(log_scale), -100, 100))


def _polynomial_shape(x: np.ndarray, basis: np.ndarray, sums: np.ndarray) -> str:
    """Name a pattern from its standardised sums on orthonormal polynomials of rising degree."""
    if sums[2:] @ sums[2:] > max(sums[:2] @ sums[:2], 6):
        return "irregular"
    bends = len(sums) > 1 and abs(sums[1]) > 2
    profile = basis[:, : 1 + bends] @ sums[: 1 + bends]
    first, last, margin = profile[np.argmin(x)], profile[np.argmax(x)], 0.15 * np.ptp(profile)
    for name, sign in (("U-shaped", 1), ("hump-shaped", -1)):
        turn = np.argmin(sign * profile)
        if min(sign * first, sign * last) - sign * profile[turn] > margin:
            # A parabola also turns if the scale is flat and then steep. So under a strong trend,
            # the shorter arm must show in the polynomials of every degree.
            arm = x <= x[turn] if sign * first < sign * last else x >= x[turn]
            contrast = (profile[arm] - profile[arm].mean()) @ basis[arm]
            if abs(sums[0]) < abs(sums[1]) or contrast @ sums > _ARM_Z * np.linalg.norm(contrast):
                return name
    return "rises" if last > first else "falls"


def _ratio(scale: np.ndarray, tail: float) -> float:
    low, high = np.quantile(scale, [tail, 1 - tail])
    return float(high / low)
