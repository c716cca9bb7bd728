"""What is simulated: immutable, validated, and held in NumPy arrays."""
