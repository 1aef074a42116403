"""The models, each with its results and its tests."""
