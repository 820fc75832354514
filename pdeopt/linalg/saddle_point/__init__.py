"""Block preconditioners for equations in a vector field and a pressure."""
