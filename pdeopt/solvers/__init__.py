"""The optimization methods. They know nothing of meshes and forms.

Start at `strategy`, which says which method runs when.

- `model`, `constraint`, `iterate`: what the solvers are given, and what they report.
- `system`: the optimality system, its Newton step and its residual, which all methods share.
- `active_set`: the primal-dual active set method and Moreau-Yosida path following, after
  Bergounioux, Ito and Kunisch (1999), Hintermüller, Ito and Kunisch (2002), Hintermüller (2006),
  and Hintermüller and Kunisch (2009).
- `interior_point`: Mehrotra's method, for convex problems whose active set is hard to predict.
- `descent`: sequential quadratic programming, for problems that are nonlinear or not convex.
- `least_squares`: the method of Kanzow and Petra (2004).
- `scales`: typical sizes, which free the methods from units.
"""
