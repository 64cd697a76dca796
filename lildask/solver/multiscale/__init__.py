"""The algebra of one needlet, around every node at once. The node is the first axis."""
