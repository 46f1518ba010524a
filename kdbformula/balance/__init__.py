"""How alike the groups are, before and after weighting."""
