"""The back end for a GPU: one kernel for a whole function, with a block for each trajectory."""
