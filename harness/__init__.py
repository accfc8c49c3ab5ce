"""Scratch servers, proxies and builds, for the tests, the benchmarks and the examples."""
