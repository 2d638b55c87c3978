"""The adaptive method: weights, a pool that places the bins, and a noisy histogram for each partition."""
