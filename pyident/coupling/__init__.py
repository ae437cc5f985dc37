"""Members that exchange signals: their order, their rings, and the steps between two ticks."""
