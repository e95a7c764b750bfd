"""Problems derived from a model, with maps for their solutions. `chain` has the order in a solve."""
