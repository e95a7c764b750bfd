"""A solve from end to end: options, plan, run, checkpoints and verdict."""
