"""R's surface: one file a function. Private: import these names from `spsur_py`."""
