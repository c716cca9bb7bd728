"""The two methods that hold a matrix product state."""
