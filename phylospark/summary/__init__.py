"""Convergence summaries, consensus trees and supports, from the split table."""
