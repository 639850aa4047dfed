"""`python -m greedy_ops.cli`, the form that `torchrun -m` starts."""

import sys

from greedy_ops.cli import main

if __name__ == "__main__":
    sys.exit(main())
