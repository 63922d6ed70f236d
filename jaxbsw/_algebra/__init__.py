"""Array back ends and banded linear algebra."""
