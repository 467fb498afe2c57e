"""Sites, routes and a LiDAR, for the demo, the tests and the benchmarks."""
