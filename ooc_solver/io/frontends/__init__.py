"""Models written for other tools, turned into the parts and levels of the builder."""
