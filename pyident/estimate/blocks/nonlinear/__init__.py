"""Fitting models with a nonlinearity in feedback, and the family `nonlinear`."""
