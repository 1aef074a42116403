"""Every table of the papers, ours beside theirs: ``python -m benchmarks.papers [PAPER ...]``."""

import argparse

import pandas as pd

from benchmarks.papers import kim, song_taamouti, xiong_tian, xiong_tian_local
from benchmarks.report import RESULTS, report

PAPERS = {
    "xiong-tian": (xiong_tian, xiong_tian_local),
    "kim": (kim,),
    "song-taamouti": (song_taamouti,),
}


def overview() -> None:
    """Count the cells that differ in each table on disk."""
    rows = []
    for path in sorted(RESULTS.glob("paper_*.csv")):
        table = pd.read_csv(path)
        reasons = table.loc[table["differs"], "reason"].value_counts()
        rows.append(
            {
                "file": path.name,
                "replications": table["replications"].max(),
                "cells": len(table),
                "differ": table["differs"].sum(),
                "commonest reason": next(iter(reasons.index), ""),
            }
        )
    report("papers", pd.DataFrame(rows))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("papers", nargs="*", metavar="PAPER", help=f"of {', '.join(PAPERS)}")
    parser.add_argument("--replications", type=int, help="instead of each table's own number")
    arguments = parser.parse_args()
    for unknown in set(arguments.papers) - set(PAPERS):
        parser.error(f"no paper is called {unknown!r}")
    for paper in arguments.papers or PAPERS:
        for module in PAPERS[paper]:
            module.main(*filter(None, [arguments.replications]))
    overview()
