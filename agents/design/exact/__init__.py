"""The design for the `exact` certificate, in the symbols of docs/certificate.md.

`search` puts the attempts in order. They work on a `problem` in the unit's `base_values`.

- `lifting` gives the Riccati equations, from which the storage of any fixed gain follows.
- `default_gain` searches for the gain with the best `scores`, and `program` minimises a cost.
- `capacity` finds the largest c of a gain, and `box_program` proves it between corners.
- `given_controller` does that for any linear controller, which may have states.
- `obstacle` finds out why a search has failed.
- `passivity_index`, `proved_disk` and `tolerance` prove more about a gain that is certified.
"""
