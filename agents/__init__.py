"""What one unit knows and does: its design, its certificate check, its control law, its process.

To hold this beside the paper, read design/problem.py (Theorem 1's bounds), design/programs.py
(Lemma 1's LMI and the costs) and certificate/check.py (the same inequalities, in the original
variables).
"""
