"""The paper's hierarchy up to an order, and its closed equation."""
