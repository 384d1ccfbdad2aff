"""The sampler of the hierarchical logit, whose population is a mixture of normals."""
