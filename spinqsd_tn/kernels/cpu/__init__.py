"""The back end for a CPU: machine code by LLVM, with a trajectory in each lane of a vector."""
