"""``python -m hettest`` is the ``hettest`` command."""

from hettest.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
