"""Reference answers from R, and the data that they were computed on."""

import json
from pathlib import Path

import pandas as pd

from hettest import datasets

_HERE = Path(__file__).parent


def cases(name):
    """The cases of "tests", "qr" or "fgls", as dicts."""
    return json.loads((_HERE / f"{name.removesuffix('.json')}.json").read_text())


def frame(filename):
    """A new frame of the data that a case names."""
    if filename in ("engel.csv", "cars.csv"):
        return datasets.load(filename.removesuffix(".csv"))
    return pd.read_csv(_HERE / filename)
