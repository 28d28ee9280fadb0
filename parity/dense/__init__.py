"""Slow textbook calculations that give the right value wherever R is wrong.

Nothing here imports spsur_py, so a bug in the package cannot hide behind one of R's defects.
"""
