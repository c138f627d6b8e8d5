"""The array tree, the encoded alignment, errors and the JIT decorator."""
