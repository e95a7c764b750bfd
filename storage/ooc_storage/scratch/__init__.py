"""Working vectors, as raw records that are rewritten in place."""
