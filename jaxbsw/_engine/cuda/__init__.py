"""An optional lowering of plans for NVIDIA GPUs: it writes CUDA C++, compiles that with NVRTC, and launches it by FFI.

XLA loads each weight again for each series, and stores most sums. Here a thread owns a *cell* of a few neighbouring
positions. It keeps the weights of that cell in registers while it loops over series, takes the cell through several
sums, and gets its neighbours' entries through shared memory.
"""
