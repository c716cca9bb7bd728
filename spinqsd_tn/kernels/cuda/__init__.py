"""The back ends for a GPU: CUDA graphs, and fused kernels with a block for each trajectory."""
