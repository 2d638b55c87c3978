"""The methods that turn a summary into a noisy, private object, and that into answers."""
