"""Models made of blocks, as the estimator sees them."""
