"""Individuals as SimPy processes. Start reading at `person.py`."""
