"""Process models from one step, in open or closed loop."""
