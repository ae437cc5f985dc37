"""The methods of `fit` other than prediction error."""
