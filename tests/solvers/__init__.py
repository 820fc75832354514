"""The optimization methods and their verdicts."""
