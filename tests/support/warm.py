"""Imported by the rig's fork server, so that its agents start with the solver loaded."""

from agents.synthesis import rehearse

rehearse()
