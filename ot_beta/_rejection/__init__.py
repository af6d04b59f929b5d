"""From a geometry and weights to who is kept."""
