"""python -m benchmarks.peers PEER VARIANT WORKLOAD.npz RESULT.npz"""

import sys
from importlib import import_module

import numpy as np

from benchmarks.peers.workload import Workload

peer, variant, source, result = sys.argv[1:]
workload = Workload(source)
seconds = import_module(f"benchmarks.peers.on_{peer}").run(workload, variant)
np.savez(result, seconds=seconds, rows=np.array(workload.rows))
