"""The model of crystal and instrument, its objective, and the descent on it."""
