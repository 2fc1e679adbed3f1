"""Tabulated heat capacities, in the form that a flowsheet's components take."""

R = 8.314462618  # kJ/(kmol K)


def ideal_gas_cp(a0: float, a1: float, a2: float, a3: float, a4: float) -> tuple[float, ...]:
    """In kJ/(kmol K), from the coefficients of Cp/R as Poling et al. (2001) tabulate them."""
    return R * a0, R * a1 * 1e-3, R * a2 * 1e-5, R * a3 * 1e-8, R * a4 * 1e-11
