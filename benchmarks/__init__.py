"""Speed and memory, measured side by side. Run with `make benchmark`, or `make benchmark TOPICS=mpc`."""

import os

# Set before NumPy loads. A second BLAS thread mostly spins, which doubles the CPU time of the large cases alone.
for _variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ.setdefault(_variable, "1")
