"""The equations, each written once as a named linopy constraint."""
