"""The Python entry points. Each imports what it needs when called, so that importing the package is quick."""
