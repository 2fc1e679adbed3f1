"""Ready-made studies, run by `controlsim run NAME`."""
