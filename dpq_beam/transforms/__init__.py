"""The Beam transforms, from elements to releases."""
