"""Estimators: arrays in, frozen dataclasses out."""
