"""Reads a profile, which is a table of loads and references over time, and turns it into events.

`time_columns` reads each row's time, with `time_text` and `wall_clock`, and `time_axis` puts the
rows in order; `timing` runs the two. `value_columns` reads the other columns, with `meters` for
running totals. `series` joins times and values within the window that the user chose, and
`expansion` makes the events. `stored` keeps the file for a study.
"""
