"""From the stamps of a log to evenly spaced samples."""
