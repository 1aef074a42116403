"""Tables 2 to 4 of Song and Taamouti (2021): rejection rates, in percent, of their 5% test.

Ours follow their recipe: a Nadaraya-Watson mean, their bandwidths, and a bootstrap of Gamma. They
give no degree for the quantile fits, and we take 0. Their Table 1 heads one column with both
"variance" and sigma, so Table 2 is run under both readings, and the others under the closer one.

Each replication takes a few bootstrap draws, and the draws of all replications give the critical
value (Giacomini, Politis and White 2013). A run gets more replications while a cell is undecided.
"""

import itertools
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.papers.cells import UNDECIDED, Cell, counts, rate_cell
from benchmarks.report import report
from hettest import simulation as sim
from hettest.models.np_measure import bootstrap, statistics
from hettest.models.np_measure.smoother import Smoother, choose_mean_bandwidth, quantile_bandwidth

PAPER_REPLICATIONS = 500
READINGS = {
    "S1": [None],
    "S2": [None],
    "P1": ["scale", "variance"],
    "P2": ["scale", "variance"],
    "P3": ["scale", "variance"],
    "P4": ["variance"],  # Read as a scale, it can explode.
}
SIZES, TAUS = (50, 100, 200), (0.25, 0.75)

# The errors, the bootstrap, and the figures: a line for each n and tau, a column for each process.
TABLES = {
    "table2": (
        "normal",
        bootstrap.FixedRegressors,
        """6.2 4.2 40.4 51.6 56.5 43.6
           4.8 3.4 55.2 66.4 70.0 56.7
           5.8 3.2 55.1 69.5 62.4 76.5
           5.8 3.2 60.2 75.4 70.2 83.4
           5.0 3.0 71.6 87.2 75.7 80.4
           5.2 3.0 75.2 88.3 77.8 85.2""",
    ),
    "table3": (
        "t3",
        bootstrap.FixedRegressors,
        """6.1 4.8 50.4 51.3 54.5 46.6
           3.7 5.3 55.5 65.7 71.2 57.6
           3.8 3.9 59.1 66.7 64.2 78.4
           5.5 3.6 62.2 73.2 69.7 83.4
           5.3 4.8 71.5 85.3 73.5 82.5
           5.1 4.6 75.6 89.5 78.6 82.8""",
    ),
    "table4": (
        "normal",
        bootstrap.LocalRegressors,
        """5.1 4.6 42.5 50.3 55.2 41.7
           5.5 3.9 53.4 65.6 73.4 57.3
           4.8 4.2 56.6 67.9 64.5 75.8
           4.7 5.2 62.3 76.7 74.6 84.5
           4.5 4.7 73.5 88.3 78.4 81.5
           5.1 4.8 75.5 89.2 77.5 84.8""",
    ),
}

# The replications after each round.
SIZE_ROUNDS, POWER_ROUNDS = (1000, 2000), (150, 600)
# Draws for each replication. With x fixed they share one smoother, so several cost little more.
DRAWS = {bootstrap.FixedRegressors: 3, bootstrap.LocalRegressors: 1}
LINEAR_MEAN = ("S1", "P1", "P2")  # Their mean is 1 + x.
MEAN_BIAS = "the error of the Nadaraya-Watson mean: the cell agrees if the mean is known"


def gamma_and_draws(
    columns: Any, draw: Any, rng: np.random.Generator, known_mean: bool = False
) -> np.ndarray:
    """Gamma at each tau: a row for the sample, and then one for each resample of it."""
    order = np.argsort(columns["x"])
    x, y = columns["x"][order, None], columns["y"][order]
    h = quantile_bandwidth("paper", x)
    b = choose_mean_bandwidth("paper", x, h)
    mean = "constant" if known_mean else "nadaraya-watson"
    if known_mean:
        y = y - x[:, 0]
    smoother = Smoother(x=x, mean=mean, degree=0, bandwidth=h, mean_bandwidth=b)
    null = bootstrap.Null(
        smoother=smoother,
        y=y,
        winsorised=y,
        errors=smoother.residuals(y[None])[0],
        order=order,
        unit=0.0,
        box=np.array([[-np.inf, np.inf]]),
        taus=np.array(TAUS),
        statistic=statistics.gamma,
    )
    scheme = draw(null)
    samples = scheme.draw(rng, DRAWS[draw])
    if draw is bootstrap.FixedRegressors:
        return scheme.statistics(np.vstack([y, samples]))
    return np.vstack([null.observed(), scheme.statistics(samples)])


def warp_speed_rate(values: np.ndarray) -> tuple[float, float]:
    """The rejection rate and its error, which counts the noise in the critical value too.

    `values` has a row for each replication: its statistic, then its draws.
    """
    n = len(values)
    rows = np.vstack([np.arange(n), np.random.default_rng(0).integers(n, size=(200, n))])
    critical = np.quantile(values[rows, 1:], 0.95, axis=(1, 2))
    rates = 100 * (values[rows, 0] > critical[:, None]).mean(axis=1)
    return float(rates[0]), float(rates[1:].std())


def compare(
    table: str, name: str, reading: str | None, n: int, quick: bool, known_mean: bool = False
) -> list[Cell]:
    """The cells of one process and one n, at each tau."""
    errors, draw, text = TABLES[table]
    figures = np.array(text.split(), dtype=float).reshape(len(SIZES), len(TAUS), -1)
    column = list(READINGS).index(name)
    process = sim.song_taamouti(name, errors, reading=reading)
    rng, values = np.random.default_rng([list(TABLES).index(table), column, n]), []
    rounds = SIZE_ROUNDS if name.startswith("S") else POWER_ROUNDS
    for total in (2,) if quick else rounds:
        while len(values) < total:
            values.append(gamma_and_draws(process.sampler(n, rng), draw, rng, known_mean))
        cells = []
        for k, paper in enumerate(figures[SIZES.index(n), :, column]):
            ours, error = warp_speed_rate(np.array(values)[..., k])
            cells.append(rate_cell(paper, ours, PAPER_REPLICATIONS, total, whole=100, error=error))
        if all(cell.verdict != UNDECIDED for cell in cells):
            break
    return cells


def main(quick: bool = False) -> None:
    """Write the three tables, a trial of Table 2 with the mean known, and the verdicts' counts."""
    every, known = [], []
    for table in TABLES:
        rows = []
        for name, n in itertools.product(READINGS, SIZES[:1] if quick else SIZES):
            for reading in READINGS[name][: None if table == "table2" else 1]:
                cells = compare(table, name, reading, n, quick)
                trials: list[dict[str, Cell]] = [{} for _ in TAUS]
                keys = {"process": name, "reading": reading or "either", "n": n}
                is_tried = table == "table2" and name in LINEAR_MEAN and reading != "variance"
                if is_tried and (quick or n == max(SIZES)):
                    tried = compare(table, name, reading, n, quick, known_mean=True)
                    trials = [{MEAN_BIAS: trial} for trial in tried]
                    known += [
                        {"process": name, "tau": tau, "paper": cell.paper, "ours": cell.ours}
                        | {"mean known": trial.ours, "its MC error": trial.error}
                        | {"its replications": trial.replications, "its verdict": trial.verdict}
                        for tau, cell, trial in zip(TAUS, cells, tried, strict=True)
                    ]
                for tau, cell, trial in zip(TAUS, cells, trials, strict=True):
                    rows.append(keys | {"tau": tau} | cell.row(trial))
        report(f"paper_song_taamouti_{table}", pd.DataFrame(rows), digits=2)
        every += rows
    report("papers_known_mean_trial", pd.DataFrame(known), digits=2)
    agreement = [
        {"process": name, "reading": reading}
        | counts(cells["verdict"])
        | {"paper, mean %": cells["paper"].mean(), "ours, mean %": cells["ours"].mean()}
        for (name, reading), cells in pd.DataFrame(every).groupby(
            ["process", "reading"], sort=False
        )
    ]
    report("np_paper_agreement", pd.DataFrame(agreement), digits=1)
