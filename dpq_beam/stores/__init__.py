"""What outlives a job: the ledger of its cost, and the summary of its noisy histograms."""
