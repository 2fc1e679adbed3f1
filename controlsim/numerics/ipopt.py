"""The options of IPOPT that its callers share."""

QUIET = {"print_time": False, "show_eval_warnings": False, "ipopt.sb": "yes", "ipopt.print_level": 0}
USUAL = QUIET | {
    "calc_lam_p": False,
    "no_nlp_grad": True,
    "ipopt.max_iter": 500,
    "ipopt.acceptable_constr_viol_tol": 1e-7,
    "ipopt.mumps_permuting_scaling": 0,  # one found from the first matrix gives wrong inertias later
}
