"""The split-variable solver: Cholesky for the blocks, conjugate gradients for the links between them."""
