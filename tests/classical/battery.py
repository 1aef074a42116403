"""Data, and every test with the arguments that it needs, for the tests of this folder."""

from functools import partial

import numpy as np
import pandas as pd

import hettest as ht

FORMULA = "y ~ x + z + g"

CROSS_SECTION = {
    "breusch_pagan": ht.breusch_pagan,
    "breusch_pagan-original-fitted": partial(ht.breusch_pagan, scale="fitted", studentize=False),
    "breusch_pagan-scale": partial(ht.breusch_pagan, scale="~ x + w"),
    "white": ht.white,
    "white-fitted": partial(ht.white, scale="fitted", form="f"),
    "glejser": ht.glejser,
    "harvey": ht.harvey,
    "park": partial(ht.park, scale="w"),
    "goldfeld_quandt": partial(ht.goldfeld_quandt, order_by="x", drop=0.2),
    "harrison_mccabe": partial(ht.harrison_mccabe, order_by="fitted"),
    "szroeter": partial(ht.szroeter, order_by="x"),
    "levene": partial(ht.levene, groups="g"),
    "brown_forsythe": partial(ht.brown_forsythe, groups="g"),
    "koenker_bassett": ht.koenker_bassett,
    "machado_santos_silva": ht.machado_santos_silva,
}
SERIAL = {"arch_lm": partial(ht.arch_lm, lags=2), "mcleod_li": ht.mcleod_li, "li_mak": ht.li_mak}
ALL = CROSS_SECTION | SERIAL


def sample(n=91, seed=0, power=0.5):
    """A frame whose errors have a standard deviation of x to the `power`."""
    rng = np.random.default_rng(seed)
    x, z = rng.uniform(1, 5, n), rng.normal(size=n)
    y = 1 + 2 * x + z + x**power * rng.normal(size=n)
    groups = np.resize(["a", "b", "c"], n)
    return pd.DataFrame({"y": y, "x": x, "z": z, "g": groups, "w": rng.uniform(0.5, 2, n)})
