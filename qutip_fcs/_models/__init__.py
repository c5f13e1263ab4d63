"""The kinds of model. Each gives generators on its sector, and counting terms."""
