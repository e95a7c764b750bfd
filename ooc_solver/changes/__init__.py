"""A problem with other costs, bounds, row limits or probabilities, which are given by name."""
