"""Input and output: a package for each format, and helpers for text files and tables."""
