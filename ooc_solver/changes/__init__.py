"""A problem with other costs, bounds or row limits, which are given by name."""
