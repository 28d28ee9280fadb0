"""Readers of users' files: text, spreadsheets, R's formats and others."""
