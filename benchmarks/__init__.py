"""Speed and memory, measured side by side. Run with `make benchmark`, or `make benchmark TOPICS=mpc`."""
