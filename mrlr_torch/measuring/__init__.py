"""The mean of a region against time, freed of the prior's bias by the views, with its standard error."""
