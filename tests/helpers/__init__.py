"""What tests and benchmarks share: projects, servers, embedders, query shapes and the soak."""
