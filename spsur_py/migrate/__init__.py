"""Moving from R: scripts translated into Python, and results checked against R."""
