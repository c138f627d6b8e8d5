"""Split tables and Robinson-Foulds matrices."""
