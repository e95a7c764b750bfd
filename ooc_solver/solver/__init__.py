"""One solve, from the plan to the result, with any method."""
