"""Tokenizers: loading them, their tokens' bytes, and one alphabet for two."""
