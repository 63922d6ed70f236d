"""Banded linear algebra, on a line or a circle: products, congruences and solves, in chunks where they are long."""
