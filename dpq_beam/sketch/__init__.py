"""The Greenwald-Khanna summary and its bytes. Nothing here is private."""
