"""One individual's life in a constant environment, and the population that such lives make up."""
