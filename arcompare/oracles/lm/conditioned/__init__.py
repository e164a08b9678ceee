"""Decoding after an input, which is encoded once and held once for all the rows that follow it."""
