"""Scores, residual tests, uncertainty and responses."""
