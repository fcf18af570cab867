"""Entries from CSV tables and workbooks, as engineers write them."""
