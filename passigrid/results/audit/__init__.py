"""The privacy audit: each agent's records, held against the scenario and the trajectory."""
