"""One node's linear algebra: analysis, factorisation, solves and products."""
