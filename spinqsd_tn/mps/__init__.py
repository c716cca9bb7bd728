"""Batched tensor networks. The leading axis of every tensor is the batch."""
