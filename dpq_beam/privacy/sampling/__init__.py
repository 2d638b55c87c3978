"""Exact samplers, and the one source of randomness."""
