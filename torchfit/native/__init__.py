"""Building, caching and loading C code."""
