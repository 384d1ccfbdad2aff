"""Terms as a model writes them: columns, products, expressions and the levels of categories."""
