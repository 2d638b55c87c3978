"""Readers of CSV, TSV, JSON Lines and Parquet files.

`plan` looks at each file once and settles its format; `read` then streams the splits that it made. From there
on a row is read from its own bytes and the settled format alone, since a row that could change how its
neighbours are read would have an unbounded effect on a release.
"""
