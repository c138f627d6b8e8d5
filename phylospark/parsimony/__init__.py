"""Maximum parsimony: scoring trees, and searching for the shortest."""
