"""The manual's tables, written from the stored results of the studies."""
