"""The N-1 study: whether a microgrid survives the loss of any one converter, line or channel.

`extremes` picks the moments of the scenario at which it is tried, and `cases` writes each loss at
each of them as a scenario. `trials` runs and judges those, and `study` gathers the table.
"""
