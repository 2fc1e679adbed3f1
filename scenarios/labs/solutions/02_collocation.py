"""Solutions to lab 2, collocation."""

# y - 1 = -3 y
answer_1 = 1 / 4

# The order is 2 K - 1 = 5.
answer_2 = 2**5

# The factor tends to (-1)^K: the error changes its sign at each element, and keeps its size.
answer_3 = -1

# Moving the elements makes the first far shorter than the rest.
answer_4 = {"degree": 3, "elements": 3, "moving": True}
