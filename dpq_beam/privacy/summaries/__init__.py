"""What is kept of each partition's rows. A summary is raw data, not a private output."""
