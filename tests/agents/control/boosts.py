"""A battery behind a boost, for the tests of the law and the firmware."""

import passigrid


def battery(*events, steps, delay=1, supply=True, **keys):
    """With `supply`, a buck shares its bus."""
    boost = {"converter": "boost", "source_voltage": 25.6, "resistance": 0.02, "inductance": 1e-4}
    boost |= {"capacitance": 4.7e-3, "current_limit": 30, "duty_limits": [0, 0.9]}
    buck = {"source_voltage": 100, "resistance": 0.03, "inductance": 3.3e-4, "capacitance": 2.2e-3}
    shared = {"reference": 48, "droop": 0.1}
    dgus = [{"id": "battery", **shared, **boost, **keys}, {"id": "supply", **shared, **buck}]
    return passigrid.build(
        format=2,
        sample_time=5e-5,
        steps=steps,
        ramp_steps=60,
        on_loss="hold",
        plant={"input_delay": delay},
        dgu=dgus[: 1 + supply],
        line=[{"between": ["battery", "supply"], "resistance": 0.06, "inductance": 1e-5}] * supply,
        event=list(events),
    )
