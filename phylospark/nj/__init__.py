"""Distances, and exact neighbor joining."""
