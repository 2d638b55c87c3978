"""The jobs behind the command: files in one batch, and live streams."""
