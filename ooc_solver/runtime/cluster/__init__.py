"""A solve's passes on the workers of a Dask cluster. Importing it takes memory, so do that on first use."""
