"""One FMU: its archive, its description, the FMI calls, and model exchange."""
