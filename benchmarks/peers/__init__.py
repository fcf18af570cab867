"""The lock-step workload on other co-simulators, and on bare transports.

Each module has `run(workload, variant)`, which returns the seconds that the steps took. Start-up
is not timed, here or in passigrid.
"""
