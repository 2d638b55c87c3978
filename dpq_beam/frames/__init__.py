"""The functions that work in memory, without Beam."""
