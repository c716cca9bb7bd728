"""One run at fixed settings: the time grid, batches, executors and checkpoints."""
