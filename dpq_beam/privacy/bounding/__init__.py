"""Limits on what one privacy unit contributes."""
