"""`controlsim list`."""

from controlsim.cli.terminal import say, show_table


def list_all() -> None:
    """Show the scenarios that come with controlsim."""
    from controlsim.studies.scenarios import built_in_scenarios

    show_table(("scenario", "title"), [(name, s.docstring()[0]) for name, s in built_in_scenarios().items()])
    say("Run one with `controlsim run NAME`.", "dim")
