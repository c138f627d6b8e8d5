"""Maximum likelihood: models, the pruning kernels, and the tree search."""
