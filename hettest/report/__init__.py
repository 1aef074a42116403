"""The report around the verdict: where and how much, the other tests, and what to do next."""
