import os

# Idle BLAS threads spin, and that would be charged to whichever peer woke them.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
