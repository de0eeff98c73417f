"""What the planners on a given network share: sizing, operation, audit and repair."""
