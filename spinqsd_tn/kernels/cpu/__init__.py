"""The back end for a CPU: machine code by LLVM, with a run in each lane of a vector."""
