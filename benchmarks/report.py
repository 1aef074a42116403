"""How a benchmark hands in its table."""

from pathlib import Path

import pandas as pd

RESULTS = Path(__file__).parent / "results"


def report(name: str, table: pd.DataFrame, *, digits: int = 3) -> None:
    """Print `table`, rounded, and write it to ``results/NAME.csv``. A named index is kept."""
    if any(level is not None for level in table.index.names):
        table = table.reset_index()
    table = table.round(digits)
    print(f"\n{name}\n{table.to_string(index=False)}", flush=True)
    RESULTS.mkdir(exist_ok=True)
    table.to_csv(RESULTS / f"{name}.csv", index=False, lineterminator="\n")
