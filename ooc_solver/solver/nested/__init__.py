"""A solve by decomposition: its plan, its machinery and its checkpoints."""
