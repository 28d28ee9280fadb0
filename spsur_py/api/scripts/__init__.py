"""Checking and translating whole R scripts, and repeating a fit in R."""
