# Sourced before pytest. These settings make the tests quicker, and change no result.

# One BLAS thread for each worker: more would only fight over the cores.
export OPENBLAS_NUM_THREADS=1 OMP_NUM_THREADS=1

# R starts with a small heap, and spends nearly half of a fit collecting garbage while it grows.
# These are starting sizes, not limits.
export R_NSIZE=3M R_VSIZE=512M

# glibc gives a large array back to the system when it is freed, and every iteration of a fit then
# faults the same pages in again. This keeps up to 1 GiB for reuse.
export GLIBC_TUNABLES=glibc.malloc.mmap_threshold=1073741824:glibc.malloc.trim_threshold=1073741824
