"""How costs are held, and the questions that they answer."""
