"""What a given first decision costs on a tree. `study.evaluate` has the order of work."""
