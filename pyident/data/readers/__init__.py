"""From a file, as it was saved, to a table of named columns and then to a Dataset."""
