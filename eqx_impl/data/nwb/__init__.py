"""Neurodata Without Borders: a sample for each row of a table of trials. Start at reader.py."""
