"""What one unit knows and does: its design, its certificate check, its control law, its process.

To hold this beside the paper, read problem.py (Theorem 1's bounds), programs.py (Lemma 1's LMI
and the costs) and check.py (the same inequalities, in the original variables).
"""
