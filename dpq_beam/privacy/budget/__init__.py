"""How a job's `epsilon` and `delta` are shared out."""
