"""One cell of a paper's table, ours beside theirs."""

import math

# Among hundreds of cells, two errors would mark dozens by chance.
ERRORS_APART = 3


def cell(
    paper: float, ours: float, error: float, replications: int, reason: str, slack: float = 0.0
) -> dict[str, object]:
    """`error` is the Monte Carlo error of the gap, and `slack` what rounding may add to it."""
    differs = bool(abs(ours - paper) > ERRORS_APART * error + slack)
    return {
        "paper": paper,
        "ours": ours,
        "mc_error": error,
        "replications": replications,
        "differs": differs,
        "reason": (reason or "unknown") if differs else "",
    }


def rate_cell(
    paper: float,
    ours: float,
    paper_replications: float,
    replications: int,
    reason: str,
    whole: float = 1.0,
) -> dict[str, object]:
    """A cell of rejection rates, as shares of `whole`: 1, or 100 for percentages."""
    pooled = (paper * paper_replications + ours * replications) / (
        paper_replications + replications
    )
    error = math.sqrt(pooled * (whole - pooled) * (1 / paper_replications + 1 / replications))
    return cell(paper, ours, error, replications, reason)
