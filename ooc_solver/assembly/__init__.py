"""Assemble a problem from polynomials and a tree of random values, for the builder and the readers."""
