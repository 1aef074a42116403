"""Tables, plots and the saved format. Given plain frames and arrays, never a model."""
