"""The primal-dual active set method, and the penalties with which it treats state constraints.

| Paper | Algorithm | Where |
|---|---|---|
| Bergounioux, Ito, Kunisch (1999) | The primal-dual strategy | `system.conditions.Box` |
| The same, section 4 | The modified algorithm | `globalization.Ascent` |
| Hintermüller, Ito, Kunisch (2002) | The same steps, as semismooth Newton | `system.newton` |
| Hintermüller (2006) | Mixed bounds | `system.terms.MultiplierTerm`, `exact_term` |
| Hintermüller, Kunisch (2009) | Moreau-Yosida path following | `path_following`, `penalty` |
| The same, Algorithm 2 | The lifting step | `lifting` |
"""
