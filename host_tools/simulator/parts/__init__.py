"""What is wired to the optional parts, named after their settings. Each has `attach(node, settings)`."""
