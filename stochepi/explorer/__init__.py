"""Sliders over a scenario, for notebooks. Only `panel` knows of widgets."""
