"""The worker process in which an FMU runs, so that its crash or hang is contained."""
