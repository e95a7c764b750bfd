"""Zarr arrays that are written once, in groups that are replaced atomically."""
