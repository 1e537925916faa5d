"""Higher Laue zones: solve the projection where they are faint, then add them as one more step of the model."""
