"""Scenario reduction: keep some scenarios of a tree, and move the others' probability to them."""
