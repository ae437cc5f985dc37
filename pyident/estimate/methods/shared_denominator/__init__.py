"""Hammerstein models whose filters and noise share one denominator: RLS and variational Bayes."""
