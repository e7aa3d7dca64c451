"""Private: the decorators that compile a function with numba, and their cache on disk."""
