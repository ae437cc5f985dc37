"""`Plant`, over an FMU or its symbolic twin, and probing a plant."""
