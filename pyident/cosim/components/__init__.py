"""Sources, controllers and online estimators."""
