"""The parts of `bench_peers.py`: a module for each system, the feeds, and the measuring."""
