"""What a plan must meet. Each requirement has a module or a folder."""
