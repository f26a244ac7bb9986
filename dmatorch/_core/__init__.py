"""What every package may import: checks, random streams, complex state, linear algebra, paths."""
