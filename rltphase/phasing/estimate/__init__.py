"""What the data show before any phase is known."""
