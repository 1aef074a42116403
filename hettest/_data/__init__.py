"""Files, frames and formulas, turned into checked arrays."""
