"""Places in object stores, through obstore. Importing it takes memory, so do that on first use."""
