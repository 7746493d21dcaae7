"""Chip models, named after their drivers. Each has `attach(node, settings)`."""
