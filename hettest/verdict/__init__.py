"""The verdict: one test of constant variance, for any way in which the rows were drawn."""
