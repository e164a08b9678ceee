"""Toy models and servers, real models and known answers, for the tests and the benchmarks."""
