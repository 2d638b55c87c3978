"""This file makes `tests` a regular package. Without it, an installed package of that name hides ours."""
