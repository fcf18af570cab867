"""A predictive controller for unit 1 of `ferguson48`, as any Python object may be one.

    passigrid run ferguson48 --controller 1=examples/predictive.py:Predictive --allow-uncertified

A PI on the voltage asks for a current. The duty cycle is the one that brings the inductor half of
the way there, counted from where the command that is still delayed will leave it.
"""

R, L, T = 0.2, 1.8e-3, 1e-4  # Ohm, H and s
KP, KI = 3.0, 1500.0  # A/V and A/(V s)


class Predictive:
    def start(self, sample, duty):
        """Take over with no bump, while `duty` is being applied."""
        self.duty = duty
        self.integral = sample.current - KP * (sample.reference - sample.voltage)

    def step(self, sample):
        """Return the next duty cycle."""
        V, source = sample.voltage, sample.source_voltage
        error = sample.reference - V
        wanted = KP * error + self.integral
        ahead = sample.current + T / L * (self.duty * source - V - R * sample.current)
        duty = (V + R * ahead + L / T * (wanted - ahead) / 2) / source
        self.duty = min(max(duty, 0.0), 1.0)
        if self.duty == duty:  # or else the integrator would wind up
            self.integral += KI * T * error
        return self.duty
