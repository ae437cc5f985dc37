"""Before the experiment: what a planned test would determine, and the best input for it."""
