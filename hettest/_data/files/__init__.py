"""Files as people save them, read into a data frame."""

from hettest._data.files.reader import read_table

__all__ = ["read_table"]
