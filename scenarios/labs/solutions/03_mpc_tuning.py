"""Solutions to lab 3, MPC tuning."""

answer_1 = 1 / (1 - (-55.0 * 0.8334) / (223.9 * 0.1704))

# One of many.
answer_2 = {"prediction_horizon": 15, "control_horizon": 3, "move_weight": 30}

# mpc_run.setpoints["outlet_temperature"][-1] - mpc_run.final["outlet_temperature"]
answer_3 = 5.1
