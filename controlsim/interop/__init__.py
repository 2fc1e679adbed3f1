"""Models to and from do-mpc and python-control."""
