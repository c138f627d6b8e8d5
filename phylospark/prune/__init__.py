"""Megatree pruning: index a tree once, then cut out the tree for any list of taxa."""
