"""Readers and writers. They work on bytes and streams; the engine opens the paths."""
