"""Problems in time: their cost in forward runs, their growth with the steps, and a peer."""
