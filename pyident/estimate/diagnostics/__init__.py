"""The checks of an estimate, which give its findings."""
