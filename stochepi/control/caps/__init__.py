"""Holding outputs under caps."""
