"""Run methods, score them, and then draw from the saved rows."""
