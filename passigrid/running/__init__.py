"""The ways to run a scenario: in this process, as local processes, in containers, or again."""
