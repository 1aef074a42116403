"""The margins of the standard deviation in ten variables, beside the fit that they come from."""

import pandas as pd
import statsmodels.formula.api as smf

import hettest as ht
from benchmarks.report import report
from benchmarks.speed.ols import FORMULA, sample
from benchmarks.speed.peers import time_python


def main(quick: bool = False) -> None:
    rows = {}
    for n in (500,) if quick else (10_000, 100_000):
        data = sample(n)
        fits = [ht.FGLS.from_formula(FORMULA, data).fit() for _ in range(2)]
        # statsmodels has no model of the spread. Its nearest job is the margins of a log-linear
        # mean.
        peer = smf.poisson(FORMULA, data.assign(y=data.y.abs())).fit(disp=False)
        fits[0].margins()
        ours = time_python(lambda fit=fits[1]: type(fit)._restore(fit._state()).margins())
        theirs = time_python(peer.get_margeff)
        rows[n] = {
            "FGLS margins, s": ours,
            "statsmodels' Poisson, s": theirs,
            "ratio": ours / theirs,
        }
    report("margins_speed", pd.DataFrame(rows).T.rename_axis("rows"))
