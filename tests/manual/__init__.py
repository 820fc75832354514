"""The manual's samples and its site."""
