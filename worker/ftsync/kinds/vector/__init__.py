"""`kind = "vector"`: an embedding of each entity's text."""
