"""The files that users bring: text in any encoding, tables, and life tables."""
