"""Explanations, advice and tables of results. They read parameters and released numbers only."""
