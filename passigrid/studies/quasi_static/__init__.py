"""The energy study: a microgrid over hours or a year, as one equilibrium after another.

`schedule` has the settings by the profile's own clock, and `equilibria` the grid at rest under
them. `stepping` integrates the batteries' charges from one to the next. `balance` sums the energies
on the way, `combinations` checks stability, and `snapshot` writes one moment as a scenario.
"""
