"""The `structpop` command."""
