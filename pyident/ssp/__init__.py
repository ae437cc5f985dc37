"""Reading a system of FMUs, as the SSP standard describes it. Nothing here runs an FMU."""
