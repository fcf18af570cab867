"""The `passigrid` command."""

import os

from passigrid.siblings import ignore_working_directory


def main() -> None:
    ignore_working_directory()
    # The matrices are small, and a pool of spinning BLAS threads in each process slows every step.
    for name in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(name, "1")
    from passigrid.cli.app import run_app

    run_app()


if __name__ == "__main__":
    main()
