"""Scenario files and stored results."""
