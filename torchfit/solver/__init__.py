"""The local solver: one loop for a single fit, a global fit and a batch."""
