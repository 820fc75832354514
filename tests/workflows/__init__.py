"""Solves, studies, sensitivities and checkpoints."""
