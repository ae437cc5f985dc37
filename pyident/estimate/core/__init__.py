"""The one estimator, which knows neither blocks nor plants."""
